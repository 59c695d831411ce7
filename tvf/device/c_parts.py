"""Sizes, numbers and arrays, taken from the same definitions that Python uses.

The C code in `assets/c` holds no constant of a model. It names them, and this module gives each name its
value. `tvf export-c` writes the values into the source, and the browser's page loads them as data.
"""

from dataclasses import dataclass
from pkgutil import resolve_name
from typing import Any

import numpy as np

from tvf.errors import TvfError
from tvf.filters import bands, graphic
from tvf.models import architecture as spec
from tvf.models.families import FAMILIES
from tvf.models.weights import ModelName
from tvf.runtime import paper, plus
from tvf.runtime.engine import load_engine
from tvf.runtime.stream import IMPLAUSIBLE


@dataclass(frozen=True, eq=False)
class Parts:
    """The values behind the names that the C code uses.

    Every model of a family has the same names, in the same order. Only the values differ.
    """

    family: str
    sizes: dict[str, int]  # of arrays, so the header has them too
    numbers: dict[str, float]  # an int becomes a C int
    arrays: dict[str, np.ndarray]


def blocked(layer: np.ndarray) -> np.ndarray:
    """A matrix (1 + inputs, outputs) as one row, in the order in which the C's `dense` reads it.

    A Cortex-M4F has 32 registers for floats. The C keeps 24 sums in them while it reads the weights straight
    through, so that each weight costs one load and one multiply-add. Outputs that are left over go in eights.
    """
    padded = np.pad(layer, ((0, 0), (0, -layer.shape[1] % 8)))
    outputs = padded.shape[1]
    wide = outputs - outputs % 24
    starts = [*range(0, wide, 24), *range(wide, outputs, 8)]
    return np.concatenate([block.ravel() for block in np.hsplit(padded, starts[1:])])


def _named(owner: object, names: str) -> dict:
    """A constant keeps its Python name in the C."""
    return {name.upper(): getattr(owner, name) for name in names.split()}


def paper_parts(engine: paper.PaperEngine) -> Parts:
    """The sizes and constants of the paper's family."""
    sizes = {"LIVE": 0, "WINDOW": bands.FRAME, "SECTIONS": bands.SECTIONS, "WIDTH": engine.architecture.width}
    numbers = _named(spec, "POWER_FLOOR LOG_OFFSET LOG_SCALE") | _named(paper, "RUNAWAY PEAK_DECAY")
    numbers |= _named(bands, "MAX_GAIN_DB") | dict(zip(("Q_LOW", "Q_HIGH"), bands.Q_RANGE))
    arrays = dict(zip(("FIRST", "SECOND"), engine.kernels), EDGES_HZ=bands.band_edges_hz())
    return Parts("paper", sizes, numbers, arrays)


def _plus_arrays(shape: spec.Architecture) -> dict[str, np.ndarray]:
    freq_hz, q = graphic.centres_and_q(shape.sections, shape.spacing)
    warped, (rises, falls) = np.tan(np.pi * freq_hz / bands.SAMPLE_RATE), spec.tracker_rates(shape).T
    return {
        "EDGES": spec.analysis_edges(shape),
        "RISES": rises,
        "FALLS": falls,
        "RECOVERING": spec.recovering(shape),
        "NEARBY": spec.neighbourhoods(shape),
        "STRENGTHS": spec.band_strengths(shape),
        "STEERING": graphic.steering_matrix(freq_hz, q),
        "WARPED": warped,
        "BANDWIDTHS": warped / q,
        "RAMP": np.array(spec.RAMP),
    }


def plus_parts(engine: plus.PlusEngine) -> Parts:
    """The sizes and constants of the plus family."""
    shape = engine.architecture
    sizes = _named(
        shape, "live window sections width bands neighbours context local_width group runs recovery"
    )
    numbers = _named(spec, "BAND_FLOOR RELATIVE_FLOOR FEATURE_SCALE FEATURE_OFFSET RECOVERY_MARGIN")
    numbers |= _named(spec, "OFFSET_MEMORY OFFSET_STILL") | _named(plus, "FINE_PART")
    numbers |= _named(graphic, "MAX_SECTION_DB")
    numbers |= {"MIN_GAIN": float(shape.min_gain), "FEATURE_LIMIT": float(shape.feature_limit)}
    switches = _named(shape, "local remove_offset") | {"GRU": shape.cell == "gru"}
    numbers |= {name: int(bool(on)) for name, on in switches.items()}
    return Parts("plus", {name: int(size) for name, size in sizes.items()}, numbers, _plus_arrays(shape))


# The spectrum and the layers are common to both families. Arrays become 32-bit, since that is all that the
# device has.
EXPORTS = {family.name: family.export for family in FAMILIES if family.export}
EXPORTED = tuple(name for family in FAMILIES if family.export for name in family.shipped)
FIXED_SIZES = _named(bands, "SAMPLE_RATE FRAME") | _named(spec, "FEATURES") | _named(plus, "PART")


def parts_of(model: ModelName) -> Parts:
    """Everything that the C code needs to run a model."""
    engine: Any = load_engine(model)
    if (export := engine.architecture.kind.export) is None:
        cause = (
            "has no version in C"
            if engine.architecture.kind.streams
            else "looks ahead, so it cannot run live"
        )
        raise TvfError(f"'{model}' {cause}; use one of {', '.join(EXPORTED)}")
    own = resolve_name(export.parts)(engine)
    window = own.sizes["WINDOW"]
    angles = -2 * np.pi * np.arange(window // 2) / window
    arrays = own.arrays | {
        "TAPER": spec.analysis_window(window),
        "COSINE": np.cos(angles),
        "SINE": np.sin(angles),
        "DECAY": engine.decay,
        "LAYERS": np.concatenate([blocked(layer) for layer in engine.layers]),
    }
    narrow = {name: x.astype(np.float32 if x.dtype.kind == "f" else np.int32) for name, x in arrays.items()}
    return Parts(own.family, own.sizes, own.numbers | {"IMPLAUSIBLE": IMPLAUSIBLE}, narrow)
