"""The arguments and options that several commands share."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Context, Option

from abpkit.cli.display import displaying
from abpkit.kinds import KINDS
from abpkit.runtime.config import read_config

if TYPE_CHECKING:
    from typer.models import OptionInfo


def option(text: str, metavar: str, default: str = "") -> "OptionInfo":
    text += f" Default: {default}." * bool(default)
    option: OptionInfo = Option(help=text, metavar=metavar, show_default=False)
    return option


def examples(*lines: str) -> str:
    return "\b\nExamples:\n" + "\n".join(f"  abp {line}".rstrip() for line in lines)


Checkpoint = Annotated[
    Path, Argument(metavar="CKPT", help="A run folder, or the model.safetensors in it.")
]
NewObs = Annotated[
    str | None,
    option("How DATA is observed.", "SPEC", "as in training"),
]
Seed = Annotated[int, Option(metavar="N", help="The same seed gives the same result.")]
Device = Annotated[str, Option(metavar="auto|cpu|cuda[:N]", help="Where to compute.")]
Backend = Annotated[
    str, Option(metavar="auto|triton|torch", help="Triton kernels for GPUs, or plain PyTorch.")
]
Compile = Annotated[
    bool, Option("--compile", help="Make a network's training step one graph, for a GPU.")
]
Report = Annotated[
    Path | None,
    option("Write one page that shows the gaps, the fills and the evidence.", "PAGE.html"),
]
Json = Annotated[bool, Option("--json", help="Print one JSON value, and nothing else, on stdout.")]

Variables = Annotated[
    list[str] | None, option("The variable of a NetCDF file to fill. It may be repeated.", "NAME")
]
Log = Annotated[bool | None, Option(help="Model the logarithm of maps. Default: if skewed.")]
Missing = Annotated[
    list[str] | None,
    option("A number or a word that marks a gap, such as -999. It may be repeated.", "VALUE"),
]
Types = Annotated[
    list[str] | None,
    Option("--type", metavar="NAME=TYPE", help="The type of a table's column. It may be repeated."),
]
Rules = Annotated[bool | None, Option(help="Fills obey the rules of a table. Default: they do.")]
Columns = Annotated[list[str] | None, option("Fill only this column. It may be repeated.", "NAME")]
Keep = Annotated[
    list[str] | None, option("Learn from a column, but leave its gaps. It may be repeated.", "NAME")
]
Ranges = Annotated[
    list[str] | None,
    Option(
        "--range", metavar="NAME=LOW:HIGH", help="A column's possible values. It may be repeated."
    ),
]
MaxGap = Annotated[str | None, option("Leave a log's longer gaps: steps, or such as 6h.", "LENGTH")]
Extrapolate = Annotated[bool | None, Option(help="Fill the ends of a log. Default: they are.")]
AddRows = Annotated[bool, Option("--add-rows", help="Add the rows that a regular log lacks.")]
Flags = Annotated[bool, Option("--flags", help="Add NAME_filled to a table, which is 1 at a fill.")]
Intervals = Annotated[
    float | None, option("Add NAME_low and NAME_high, which cover so much, such as 90.", "PERCENT")
]
Header = Annotated[int | None, option("The line of a table's names, or 0.", "LINE", "inferred")]
Separator = Annotated[
    str | None, option("The character between cells, or tab or space.", "CHARACTER", "inferred")
]
Decimal = Annotated[str | None, option("The decimal mark.", ".|,", "inferred")]
TimeFormat = Annotated[
    str | None, option("How the time is spelled, such as '%d/%m/%Y %H:%M'.", "FORMAT", "inferred")
]
Time = Annotated[
    list[str] | None,
    option("A column that gives the time. It may be repeated.", "COLUMN[=FORMAT]", "inferred"),
]
By = Annotated[
    list[str] | None,
    option("A column that tells series apart. It may be repeated.", "COLUMN", "inferred"),
]
MaskBy = Annotated[
    list[str] | None,
    option("A quality layer and its bad values, such as qual=2,3 or qa=bit3.", "LAYER=BAD"),
]
Detail = Annotated[
    str | None,
    option("Whether samples take detail from stored training pictures.", "none|examples", "none"),
]
Fill = Annotated[
    str | None,
    option("A picture's hole gets its mean, or one plausible draw.", "auto|mean|draw"),
]
Preset = Annotated[str | None, option("Our defaults, or those of the paper.", "fast|paper", "fast")]
ModelSize = Annotated[str | None, option("The model's picture size.", "N|WxH")]
Fit = Annotated[str | None, option("How pictures get that shape.", "crop|stretch")]
SampleRate = Annotated[int | None, option("The rate at which to model a sound.", "HZ")]
Epochs = Annotated[int | None, option("Train for this many passes.", "N")]
Minutes = Annotated[float | None, option("Train for this long.", "M")]
TrainingSeed = Annotated[int | None, option("With --epochs, it fixes the result.", "N", "0")]
Generator = Annotated[
    str | None, option("The function from latents to data. See abp plugins.", "NAME")
]
Prior = Annotated[str | None, option("The distribution of the latents. See abp plugins.", "SPEC")]
Sampler = Annotated[
    str | None, option("How the latents move, such as hmc. See abp plugins.", "NAME")
]
LatentDim = Annotated[int | None, option("The number of latent factors, d.", "N")]
Sigma = Annotated[float | None, option("The standard deviation of the noise.", "X")]
LearnSigma = Annotated[bool | None, Option(help="Learn sigma from the data.")]
Steps = Annotated[int | None, option("Langevin steps for each visit.", "N")]
StepSize = Annotated[float | None, option("The Langevin step, s.", "X")]
Temperature = Annotated[
    float | None, option("At 1, chains draw from the posterior. At 0, they find its mode.", "T")
]
Start = Annotated[
    str | None,
    option("Chains go on from a Z that fits, or start from noise.", "warm|prior", "warm"),
]
Particles = Annotated[int | None, option("Chains for each example, which are averaged.", "N", "1")]
Restarts = Annotated[int | None, option("Keep the likeliest Z from so many starts.", "N", "1")]
Latents = Annotated[Path | None, option("The first Z of each example.", "FILE")]
Condition = Annotated[
    str | None,
    option("Known factors: a CSV file by name, folders, or an array of an .npz file.", "SOURCE"),
]
PriorLearningRate = Annotated[float | None, option("The step for a prior's parameters.", "X")]
BatchSize = Annotated[int | None, option("Examples for each update.", "N")]
LearningRate = Annotated[float | None, option("The step for the weights.", "X")]
MODELS = f"One of {', '.join(sorted(KINDS))}, or a plugin's."


_OWN = ("as_json", "config")  # These are the command line's own.


def _take_config(context: Context, path: Path | None) -> None:
    """Make a file's options the defaults, so that those on the command line win."""
    if path is None:
        return
    parameters = {str(parameter.name): parameter for parameter in context.command.params}
    with displaying():
        stored = read_config(path, str(context.command.name), parameters)
    context.default_map = {
        name: [value] if parameters[name].multiple and not isinstance(value, list) else value
        for name, value in stored.items()
    }


Config = Annotated[
    Path | None,
    Option(
        metavar="FILE.toml",
        help="Take options from a file. Those given here win.",
        callback=_take_config,
        is_eager=True,
    ),
]


def keywords(context: Context) -> dict[str, Any]:
    """A command's options, which are the keywords of its function."""
    given = {name: value for name, value in context.params.items() if name not in _OWN}
    return given | {"data": given["data"] or None}
