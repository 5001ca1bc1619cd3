"""Make a function of one point fast on a batch, and check that it is the same function.

Other folders import only these names.
"""

from . import cost
from .affine import Affine, AffineUses
from .audit.admission import has_gone_stale
from .audit.auditor import AuditedStep, Auditor
from .audit.comparison import tolerance, widths_of
from .audit.fingerprints import (
    fingerprint,
    fingerprint_anchors,
    fingerprint_values,
    matches,
    plainly_matches,
)
from .audit.rounding import error_from_constants, rounding_error, rounding_sd
from .audit.verdicts import FUSED_STEPS, Disagreement, is_confirmed_by
from .audit.witness import Witness
from .capture.constants import bytes_of
from .capture.hazards import is_bad_operand
from .capture.transcripts import Transcript, transcribe
from .function import BatchedFunction
from .inductor.compiling import TensorProgram
from .internals import GAMMA_SAMPLERS, without_function_modes
from .lanes.library import describe_kernels
from .lanes.threads import describe_threads
from .live import NOTHING_LIVE, LiveData
from .paths import NO_LIMIT, Limit
from .plain import PlainFunction
from .scratch import scratch_bytes, scratch_limited_to
from .steps.fused import FusedStep
from .steps.fusing import attempt, attempt_once, fuse, scan
from .steps.outer_scan import OuterScan
from .steps.piece import Piece
from .steps.scan import Scan
