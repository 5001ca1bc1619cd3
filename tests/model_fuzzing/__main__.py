"""Check the models with seeds from FIRST to LAST, and print the findings and the totals."""

import argparse
import collections
import sys
import time

from .generator import generate
from .runner import CHECKS, check, describe, sampled_checks


def print_counts(title, counters):
    counts = sum(counters, collections.Counter())
    print(f"{title}: {counts.total()}")
    for name, count in counts.most_common():
        print(f"{count:8}  {name}")


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.model_fuzzing", description=__doc__)
    parser.add_argument("first", type=int)
    parser.add_argument("last", type=int, help="included")
    parser.add_argument(
        "--all", action="store_true", help="make the expensive calls on every model"
    )
    options = parser.parse_args()
    reports = {}
    for seed in range(options.first, options.last + 1):
        start = time.process_time()
        program = generate(seed)
        report = check(program, list(CHECKS) if options.all else sampled_checks(program))
        reports[program] = report
        calls = sorted({each.call for each in report.findings})
        verdict = f"FINDINGS in {', '.join(calls)}" if calls else "ok"
        seconds = time.process_time() - start
        print(f"{seed}: {verdict} ({seconds:.1f} CPU seconds)", flush=True)
        if calls:
            print(describe(program, report), flush=True)
    failed = [program for program, report in reports.items() if report.findings]
    print(f"Models: {len(reports)}")
    print(f"Models with findings: {len(failed)}")
    print(f"Models with refusals: {sum(bool(each.refusals) for each in reports.values())}")
    print(f"Suspects cleared by a larger fit: {sum(each.num_cleared for each in reports.values())}")
    print_counts("Comparisons", (each.comparisons for each in reports.values()))
    print_counts("Refusals", (each.refusals for each in reports.values()))
    print_counts("Warnings", (each.warnings for each in reports.values()))
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
