"""The command line and the output that the scripts for the paper's experiments share."""

import argparse
import math
from pathlib import Path

COUPLINGS = {"metropolis": "Metropolis", "maximal": "Maximal", "w2": "W2"}


def command_line(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--quick", action="store_true", help="a small, rough run")
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder to write to")
    return parser


def output_path(options, name):
    options.output.mkdir(parents=True, exist_ok=True)
    return options.output / name


def write_table(options, name, rows):
    """The first row is the header."""
    rows = [rows[0], ["---"] * len(rows[0]), *rows[1:]]
    text = "".join(f"| {' | '.join(map(str, row))} |\n" for row in rows)
    path = output_path(options, f"{name}.md")
    path.write_text(text, encoding="utf-8")
    print(f"{text}Written to {path}")


def write_figure(options, name, figure):
    path = output_path(options, f"{name}.png")
    figure.savefig(path, dpi=110)
    print(f"Written to {path}")


def mean_time(meeting_times):
    """With its standard error; a pair that did not meet leaves the mean unknown."""
    num_unmet, count = int(meeting_times.isinf().sum()), len(meeting_times)
    if num_unmet:
        return f"{num_unmet} of {count} unmet"
    return f"{meeting_times.mean():.1f} ± {meeting_times.std() / math.sqrt(count):.1f}"
