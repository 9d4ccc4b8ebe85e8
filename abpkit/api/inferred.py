"""What a recovery has inferred of each example: its Z and any label, and how to write them."""

import json
from dataclasses import dataclass, replace
from pathlib import Path

import safetensors.torch
import torch

from abpkit.data.measurements import Measurements
from abpkit.inference.diagnostics import chain_statistics
from abpkit.methods.method import Method
from abpkit.network.drawing import posterior_draws
from abpkit.network.method import NetworkMethod
from abpkit.network.presets import recoverer_of
from abpkit.network.recoverer import Inference
from abpkit.runtime.arrays import Array
from abpkit.runtime.files import replacing
from abpkit.validation.problem import Estimate, Problem


@dataclass
class Inferred:
    """The `latents` and the `conditions` of a problem's examples, on the CPU."""

    method: Method
    problem: Problem
    seed: int

    def __post_init__(self) -> None:
        store = self.problem.store
        self.latents = torch.empty(len(store), *self.method.model.latents.shape[1:])
        self.conditions = None if store.conditions is None else store.conditions.cpu().clone()

    def keep(self, rows: slice, estimate: Estimate) -> None:
        self.latents[rows] = estimate.latents
        if self.conditions is not None and estimate.condition is not None:
            self.conditions[rows] = estimate.condition

    def given_conditions(self) -> Array | None:
        """The conditions as the user would give them."""
        conditioning = self.method.run.record.conditioning
        if conditioning is None or self.conditions is None:
            return None
        return conditioning.decoded(self.conditions)

    @property
    def has_new_labels(self) -> bool:
        """Whether any process has examples whose label was missing."""
        store = self.problem.store
        given = store.conditions
        return given is not None and bool(store.shard.group.max(bool(given.isnan().any())))

    def _inference(self) -> Inference | None:
        if not isinstance(self.method, NetworkMethod):
            return None
        return recoverer_of(self.method.network, self.problem, self.seed).inference

    def _known(self, rows: slice) -> Measurements:
        condition = None if self.conditions is None else self.conditions[rows]
        store = self.problem.store
        return replace(store[rows], condition=condition).to(store.device)

    @torch.no_grad()
    def draws(self, count: int) -> Array | None:
        """A network's draws of Z from each example's posterior, as [count, examples, ...]."""
        inference = self._inference()
        if inference is None:
            return None
        parts = []
        for rows in self.method.parts(self.problem):
            start = self.latents[rows].to(self.problem.store.device)
            draws = posterior_draws(inference, self._known(rows), start, count)
            parts.append(torch.stack(list(draws)).cpu())
        return torch.cat(parts, 1).numpy()

    def statistics(self) -> list[dict[str, float]]:
        """The statistics of a network's chains, where they ended for the first examples."""
        inference = self._inference()
        if inference is None:
            return []
        rows = self.method.parts(self.problem)[0]
        latents = self.latents[rows].to(self.problem.store.device)
        return [chain_statistics(inference.chains(self._known(rows), latents))]

    def save_latents(self, path: Path, names: list[str], n_draws: int) -> None:
        """Write the latents with their examples' names and, for whole data, any draws of them."""
        tensors = {"latents": self.latents}
        if n_draws and self.problem.complete:
            tensors["draws"] = torch.as_tensor(self.draws(n_draws))
        with replacing(path) as draft:
            draft.write_bytes(safetensors.torch.save(tensors, {"names": json.dumps(names)}))

    def save_labels(self, path: Path, names: list[str]) -> None:
        """Write each example's label, given or inferred, by its name. Every process must call."""
        conditioning = self.method.run.record.conditioning
        assert conditioning and self.conditions is not None
        shard = self.problem.store.shard
        everyone = shard.assemble_names(names)
        conditions = shard.assemble(self.conditions)
        if conditions is not None:
            labels = dict(zip(everyone, conditioning.decoded(conditions).tolist(), strict=True))
            with replacing(path) as draft:
                draft.write_text(json.dumps(labels, indent=0))
