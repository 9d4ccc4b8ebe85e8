"""`train`: from DATA to a run folder."""

import os
from collections.abc import Sequence
from datetime import timedelta

from abpkit.api.inputs import Condition, Data, Inputs, Values
from abpkit.api.job import Job
from abpkit.api.options import chosen
from abpkit.api.parts import AnyGenerator, AnyKind, AnyObs, AnyPrior, AnySampler, Parts
from abpkit.api.report.page import checked_path
from abpkit.api.results import Result
from abpkit.api.steering import Latents
from abpkit.media.markers import Missing
from abpkit.methods.settings import Size
from abpkit.runtime.config import Config, configurable
from abpkit.runtime.progress import Reporter, silent


@configurable()
def train(
    data: Data | None = None,
    *,
    mask: Values | None = None,
    shape: tuple[int, ...] | None = None,
    acquisition: Values | None = None,
    condition: Condition | None = None,
    model: AnyKind | None = None,
    obs: AnyObs | None = None,
    prior: AnyPrior | None = None,
    generator: AnyGenerator | None = None,
    sampler: AnySampler | None = None,
    preset: str | None = None,
    latent_dim: int | None = None,
    size: Size | None = None,
    fit: str | None = None,
    sample_rate: int | None = None,
    variable: str | Sequence[str] | None = None,
    log: bool | None = None,
    missing: Missing | None = None,
    types: dict[str, str] | Sequence[str] | None = None,
    header: int | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    time: str | Sequence[str] | None = None,
    time_format: str | None = None,
    by: str | Sequence[str] | None = None,
    mask_by: str | Sequence[str] | None = None,
    rules: bool | None = None,
    columns: str | Sequence[str] | None = None,
    keep: str | Sequence[str] | None = None,
    ranges: dict[str, tuple[float | None, float | None]] | Sequence[str] | None = None,
    max_gap: int | str | timedelta | None = None,
    extrapolate: bool | None = None,
    add_rows: bool | None = None,
    flags: bool | None = None,
    intervals: float | None = None,
    fill: str | None = None,
    detail: str | None = None,
    epochs: int | None = None,
    minutes: float | None = None,
    seed: int | None = None,
    sigma: float | None = None,
    learn_sigma: bool | None = None,
    steps: int | None = None,
    step_size: float | None = None,
    temperature: float | None = None,
    start: str | None = None,
    particles: int | None = None,
    restarts: int | None = None,
    latents: Latents | None = None,
    batch_size: int | None = None,
    learning_rate: float | None = None,
    prior_learning_rate: float | None = None,
    out: str | os.PathLike[str] | None = None,
    report: str | os.PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    device: str = "auto",
    backend: str = "auto",
    compile: bool = False,
    distributed: bool = False,
    on_progress: Reporter = silent,
    config: Config | None = None,
) -> Result:
    """Learn a generator from a path or an array, and recover what the data lacks.

    None takes the preset's value or, with `resume`, the checkpoint's.

    Args:
        data: A file, a folder, a pattern, a list of files, an array, or a PyTorch `Dataset` or
            `DataLoader`. Pictures and frames are [count, height, width], with optional channels
            last or second, in uint8 or on [0, 1]; a sound is [samples, channels], and a table
            [rows, columns]. NaNs and masked values are gaps. None takes a built-in example.
        mask: True where the array's values are missing. It may lack the examples or the channels.
        shape: One signal's (channels, height, width) or (columns,), if `data` holds only readings.
        acquisition: [examples, ...], how each example was measured: its angles, or its sampling
            pattern. The sensor gets its batch's rows as a second argument.
        condition: Known factors for a network: a label or a vector for each example. It may be an
            array, a CSV file whose first column names the examples, "folders" for the names of
            subfolders, "labels" or True for those that a `Dataset` or an .npz file has, or the name
            of an array in that. A label that is None, NaN, empty or -1 is inferred.
        model: "object", "texture", "sound", "dynamic", "table", "timeseries", "linear", "vector",
            "grid" or "scan". By default it is "object" for whatever could be pictures, and else as
            DATA says. A plugin may add a name, and a `DataKind` may be given itself.
        obs: How `data` is observed: a spec such as "masked:p0.9", a `Sensor`, a `Likelihood`, a
            list of one of each, or a differentiable function from [batch, *shape] to readings.
        prior: p(Z), as a spec or a `Prior`.
        generator: f(Z), as a name or a `torch.nn.Module` from [batch, latent_dim] to
            [batch, channels, ...] in the data's units. A module is trained in place. With a
            condition it is called as module(z, condition), with labels as numbers or one-hot.
        sampler: "langevin", "gradient", "joint", "mala", "hmc", a plugin's name, or an
            `abpkit.core.Sampler`, whose step size and temperature are then the defaults.
        preset: "fast" (the default), or "paper" for the published recipe.
        latent_dim: The number of latent factors, d.
        size: The model's picture size: N, "WxH" or (width, height).
        fit: How pictures get that shape: "crop" or "stretch".
        sample_rate: The rate at which to model a sound, and that of a sound given as an array.
        variable: For "grid", which of a data set's to fill, if it has several series.
        log: For "grid", whether to model logarithms. By default, for skewed positive data.
        missing: A number or a word that marks a gap, such as -999, or a list of them.
        types: For "table", the types of some columns, such as {"zip": "category"}.
        header: The line of a table's names, counted from 1, or 0 if it has none.
        separator: The character between a text table's cells, or "tab" or "space".
        decimal: Its decimal mark, "." or ",".
        time: For "timeseries", the columns that give the time. "date=%d/%m/%Y" gives a format too.
        time_format: How they spell it, such as "%d/%m/%Y %H:%M".
        by: For "timeseries", the columns that tell one station or patient from another.
        mask_by: For "grid", a quality layer and its bad values, such as "qual=2,3" or "qa=bit3".
        rules: For "table" and "timeseries", False leaves fills free of the rules that rows obey.
        columns: For those two, the only columns to fill. The others are still learned from.
        keep: Columns to learn from, whose gaps stay.
        ranges: The values that some columns can have, such as {"rh": (0, 100)}. Any other stays,
            and is not learned from. None is no limit.
        max_gap: For "timeseries", the longest gap to fill: a number of steps, or such as "6h".
        extrapolate: False leaves the gaps before a series' first value and after its last.
        add_rows: Add the rows that a regular log lacks, and fill them.
        flags: A table's result gets NAME_filled, which is 1 at each fill, and NAME_state where
            some cells are suspect, left or inapplicable.
        intervals: It gets NAME_low and NAME_high, which cover so many percent, such as 90.
        fill: For "object", what a hole gets: its "mean", which is the default here, or a "draw"
            from the picture's own patches. Under "auto", as in `fill`, the data decides.
        detail: For "object", "examples" keeps training pictures in the checkpoint, and blends
            their detail into samples. By default it is "none".
        epochs: Train for so many passes. With `seed`, it fixes the result on a CPU.
        minutes: Train for so long, in all stages together. Reading and recovery come on top.
        seed: Of every random choice, 0 by default.
        sigma: The noise's σ, on a scale where pictures span [-1, 1] and columns have variance 1.
        learn_sigma: Whether to learn σ from there.
        steps: Langevin steps for each visit to an example.
        step_size: The Langevin step, s.
        temperature: The chains draw from p(Z | Y) ** (1 / temperature). It is 1 by default, but
            the plain Langevin steps of "fast" have 0.1 to 0.7, as docs/reference.md lists.
        start: "warm" goes on from an example's last Z. "prior" starts each visit from N(0, I),
            and takes 20 steps by default.
        particles: The chains for each example. Learning and recovery average over them.
        restarts: A recovery keeps the likeliest Z from so many starts.
        latents: The first Z of each example, as an array, or an .npy or .safetensors file.
        batch_size: Examples for each update of the weights.
        learning_rate: The step for the weights.
        prior_learning_rate: That for a prior's own parameters.
        out: The run folder. Without it, nothing is written.
        report: An .html file, for one page that shows the gaps, the fills and the evidence.
        resume: Go on with the run in `out`, given the same data and any objects again.
        overwrite: Replace the run in `out`.
        device: "auto", "cpu", "cuda" or "cuda:N".
        backend: "auto", "triton" for the fused kernels, or "torch" for their twins.
        compile: Make a network's training step one graph, which a GPU replays. Compiling takes a
            minute or so, which does not count towards `minutes`.
        distributed: The processes that torchrun started train one model. Each one's result then
            holds its own shard of the examples, and the evaluation of them all.
        on_progress: Is called with a `Progress` about twice a second.
        config: A TOML file of options, such as `inspect` saves. Those that are given here win.

    Returns:
        The model, and each example's latents, recovery and anomaly score.

    Raises:
        AbpError: For bad input. The message names the cause and the remedy.

    Examples:
        >>> import abpkit, numpy as np
        >>> rows = np.arange(20.0)[:, None] * [2, 3]
        >>> run = abpkit.train(rows, model="table", latent_dim=1)
        >>> run.latents.shape
        (20, 1)
    """
    parts, given = Parts.of(obs, prior, generator, sampler, model)
    given |= chosen(preset=preset, latent_dim=latent_dim, seed=seed)
    given |= chosen(size=size, fit=fit, sample_rate=sample_rate)
    given |= chosen(variable=variable, log=log, missing=missing, types=types, detail=detail)
    given |= chosen(fill=fill)
    given |= chosen(time=time, by=by, mask_by=mask_by, rules=rules)
    given |= chosen(columns=columns, keep=keep, ranges=ranges)
    given |= chosen(max_gap=max_gap, extrapolate=extrapolate, add_rows=add_rows or None)
    given |= chosen(header=header, separator=separator, decimal=decimal, time_format=time_format)
    given |= chosen(flags=flags or None, intervals=intervals)
    given |= chosen(epochs=epochs, minutes=minutes, sigma=sigma, learn_sigma=learn_sigma)
    given |= chosen(steps=steps, step_size=step_size, temperature=temperature)
    given |= chosen(batch_size=batch_size, learning_rate=learning_rate)
    given |= chosen(start=start, particles=particles, restarts=restarts)
    given |= chosen(prior_learning_rate=prior_learning_rate)
    inputs = Inputs.of(data, mask, acquisition, shape, condition)
    running = resume, overwrite, device, backend, distributed, on_progress, compile
    job = Job(inputs, parts, given, out, *running, report=checked_path(report), latents=latents)
    return job.run()[1]
