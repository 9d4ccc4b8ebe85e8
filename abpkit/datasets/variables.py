"""Tell a data set's measured fields from their flags, errors and counts."""

import re
import shlex
from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING

from abpkit.datasets.axes import is_dated, other_axes
from abpkit.runtime.errors import AbpError, unknown_name

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

# Words in the name of a variable that only describes another.
_AID_WORDS = re.compile(
    r"\w*(flags?|qual(ity)?|mask|error|uncertainty)|qual\w*|q[acf]\w?|err|unc|uncert|sd|std(dev|ev)?"
    r"|sigma|deviation|variance|bias|rms[de]?|sses|counts?|cnt|n|num|nobs|npix|nscenes|weights?"
    r"|d?time|doy|zenith|azimuth|sza|vza|palette|reliability|scl|lat(itude)?|lon(gitude)?|bnds|bounds"
)
_AID_PHRASES = re.compile(
    r"\b(flags?|quality|uncertainty|error|standard.(error|deviation)|number.of.\w*"
    r"(observations|pixels|samples|measurements)|reliability|time.?stamp)\b"
)
_AID_CONTENTS = ("qualityInformation", "auxiliaryInformation", "referenceInformation", "coordinate")
MOST_CHOICES = 12


def over_time(dataset: "Dataset", time: "DataArray") -> dict[str, "DataArray"]:
    return {
        str(name): variable
        for name, variable in dataset.data_vars.items()
        if variable.dtype.kind in "iuf" and set(time.dims) <= set(variable.dims)
    }


def series_of_maps(dataset: "Dataset", time: "DataArray") -> list[str]:
    series = over_time(dataset, time)
    return [name for name, variable in series.items() if len(other_axes(variable, time)) >= 2]


def declared_aids(dataset: "Dataset") -> set[str]:
    """The variables that CF's attributes mark as flags, as bounds, or as another's aids."""
    variables = {str(name): variable for name, variable in dataset.variables.items()}
    named = {
        name
        for variable in variables.values()
        for attribute in ("ancillary_variables", "bounds", "climatology")
        for name in str(variable.attrs.get(attribute, "")).split()
    }
    return {
        name
        for name, variable in variables.items()
        if _short(name) in named or {"flag_values", "flag_masks"} & variable.attrs.keys()
    }


def _short(name: str) -> str:
    """A variable's name without its group."""
    return name.rpartition("/")[2]


def _seems_an_aid(name: str, variable: "DataArray") -> bool:
    words = re.split(r"[^a-z]+", _short(name).lower())
    titles = " ".join(str(variable.attrs.get(key, "")) for key in ("long_name", "standard_name"))
    return (
        any(_AID_WORDS.fullmatch(word) for word in words)
        or _AID_PHRASES.search(titles.lower().replace("_", " ")) is not None
        or str(variable.attrs.get("coverage_content_type")) in _AID_CONTENTS
        or is_dated(variable)
    )


def measured_fields(dataset: "Dataset", offered: Sequence[str]) -> list[str]:
    """The offered variables that are measured. The file may point to some, as by giving errors."""
    aids = declared_aids(dataset)
    fields = [x for x in offered if x not in aids and not _seems_an_aid(x, dataset[x])]
    stated = [
        name
        for name in fields
        if str(dataset[name].attrs.get("coverage_content_type")) == "physicalMeasurement"
    ]
    return stated or fields


def full_name(name: str, offered: Collection[str], option: str) -> str:
    """A variable's name may be given without its group, if no other group has such a one."""
    matches = [known for known in offered if name.lstrip("/") in (known, _short(known))]
    if name.lstrip("/") in offered:
        return name.lstrip("/")
    if len(matches) != 1:
        raise unknown_name(option, name, matches or offered)
    return matches[0]


def choices_error(names: Sequence[str], data: str | None) -> AbpError:
    """The error that lists the variables to choose from. `data` is DATA as typed in a shell."""
    if data is None:
        return AbpError(f"it has the series {', '.join(names)}. Choose with --variable NAME.")
    commands = (f"  abp fill {data} --variable {shlex.quote(x)}" for x in names[:MOST_CHOICES])
    rest = f"\nIt also has {', '.join(names[MOST_CHOICES:])}." * (len(names) > MOST_CHOICES)
    return AbpError(
        "it has several series. Choose with --variable, which may be repeated:\n"
        + "\n".join(commands)
        + rest
    )
