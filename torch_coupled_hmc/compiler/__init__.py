"""Make a function of one point fast on a batch, and check that it is the same function.

Other folders import only these names.
"""

from .auditing import Disagreement, audit, seconds_of_work
from .batching import BatchedFunction
from .comparison import tolerance, widths_of
from .fingerprints import fingerprint, matches, plainly_matches, values_at
from .hazards import is_bad_operand
from .internals import GAMMA_SAMPLERS
from .plain import UNAFFECTED, PlainFunction
from .scanning import Scan, scan
from .stages import STAGES, Fused, compiling_stages, fuse, stage
from .transcripts import bytes_of
from .witness import Witness
