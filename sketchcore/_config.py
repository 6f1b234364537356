"""The settings that two sketches must share in order to add up."""

import dataclasses
from typing import TYPE_CHECKING, Any, Literal

from sketchcore._errors import IncompatibleSketchError, InputError
from sketchcore._inputs.arguments import choice, show

if TYPE_CHECKING:
    from sketchcore.embeddings._streaming import StreamingEmbedding

EmbeddingName = Literal["osnap", "countsketch", "fjlt-ose"]
Precision = Literal["exact", "float64"]
InterceptMode = Literal["none", "declared", "tracked"]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Config:
    """A sketch's settings, with every default filled in. `tile` is None except for FJLT-OSE."""

    size: int
    embedding: EmbeddingName
    sparsity: int
    independence: int
    tile: int | None
    seed: int
    precision: Precision
    intercept: InterceptMode


def configure(
    *, embedding: Any, precision: Any, intercept: Any, **parameters: Any
) -> tuple[Config, "StreamingEmbedding"]:
    """Check a sketch's settings, fill in those that are None, and make its embedding."""
    from sketchcore.embeddings._countsketch import CountSketch
    from sketchcore.embeddings._fjlt_ose import FJLTOSE
    from sketchcore.embeddings._osnap import OSNAP

    families: dict[str, Any] = {"osnap": OSNAP, "countsketch": CountSketch, "fjlt-ose": FJLTOSE}
    family = families[choice("embedding", embedding, families)]
    choice("precision", precision, ("exact", "float64"))
    choice("intercept", intercept, ("none", "declared", "tracked"))
    for name in ("sparsity", "independence", "tile"):
        if parameters[name] is None:
            del parameters[name]
    if "tile" in parameters and family is not FJLTOSE:
        raise InputError(f'tile applies only to "fjlt-ose", not to {show(embedding)}')
    if family is CountSketch and show(sparsity := parameters.pop("sparsity", 1)) != "1":
        raise InputError(f'"countsketch" has sparsity 1, not {show(sparsity)}; use "osnap"')
    made = family(**parameters)
    config = Config(
        size=made.size,
        embedding=embedding,
        sparsity=made.sparsity,
        independence=made.independence,
        tile=getattr(made, "tile", None),
        seed=made.seed,
        precision=precision,
        intercept=intercept,
    )
    return config, made


def differences(ours: Config, theirs: Config) -> str:
    """The settings that differ, in words. Empty where there are none."""
    return ", ".join(
        f"{name} ({show(value)} and {show(getattr(theirs, name))})"
        for name, value in vars(ours).items()
        if value != getattr(theirs, name)
    )


def require_same(ours: Config, theirs: Config) -> None:
    """Refuse to combine sketches whose settings differ."""
    if differing := differences(ours, theirs):
        raise IncompatibleSketchError(
            f"the sketches cannot be combined: they differ in {differing}"
        )
