"""The likelihood log p(Y; W) of a network's examples, and a bound on that estimate's error."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial

import torch
from torch import Tensor

from abpkit import core
from abpkit.core import annealing
from abpkit.core.priors import Neighbours
from abpkit.core.tensors import chunks, per_channel
from abpkit.data.measurements import Measurements
from abpkit.inference.posterior import BatchPosterior
from abpkit.model.conditioning import joined
from abpkit.model.generator import in_float32
from abpkit.model.likelihood import GaussianLikelihood
from abpkit.model.prior import overrides
from abpkit.network.network import Network
from abpkit.network.presets import dynamics_of
from abpkit.network.searching import log_share, with_each_label
from abpkit.runtime.errors import AbpError
from abpkit.runtime.progress import Report, unreported
from abpkit.runtime.seeds import stream
from abpkit.validation.problem import Problem

EFFORT = 5e8  # By default, values × chains × temperatures: a minute or two for a small network.
FEWEST_TEMPERATURES = 200
VALUES_AT_ONCE = 2**19
SIMULATED = (4, 32)  # The fewest and the most examples on which the error is bounded.
PRIOR_CHAINS = 64


@dataclass
class Marginal:
    """Integrates Z out of a problem's examples, under the prior that acts in inference."""

    network: Network
    problem: Problem
    seed: int
    temperatures: int | None = None

    def __post_init__(self) -> None:
        run = self.network.run
        store = self.problem.store
        self.model = run.model.eval()
        self.prior = dynamics_of(run).prior
        self.likelihood = self.problem.observation.likelihood
        if self.model.latents.ndim > 2 or self.model.prior.couples_examples:
            raise AbpError("--likelihood: it needs one vector Z for each example. Leave it out.")
        if self.likelihood.log_normaliser(store[:1]) is None:
            raise AbpError(
                f"--likelihood: --obs {self.problem.observation.spec} does not give its "
                "normalising constant. Give its Likelihood a log_normaliser."
            )
        self.size = math.prod(run.record.shape)
        moves = int(EFFORT / (len(store) * self.size))
        usual = min(max(moves // 3, FEWEST_TEMPERATURES), annealing.TEMPERATURES)
        self.n_temperatures = self.temperatures or usual
        self.n_chains = min(max(moves // usual - 1, 1), annealing.CHAINS)

    def log_likelihoods(self, report: Report = unreported) -> Tensor:
        """The estimate for each example's observed values. A missing label is summed over."""
        store = self.problem.store
        found = []
        for rows in chunks(len(store), self.size * (self.n_chains + 1), VALUES_AT_ONCE):

            def tell(done: float, rows: slice = rows) -> None:
                report((rows.start + done * (rows.stop - rows.start)) / len(store))

            found.append(self._over_labels(store[rows], rows.start, tell).cpu())
        return torch.cat(found)

    def _over_labels(self, known: Measurements, place: int, report: Report) -> Tensor:
        terms = [self._given_labels(labelled, place, report) for labelled in with_each_label(known)]
        if len(terms) == 1 or known.condition is None:
            return terms[0]
        shares = [log_share(self.network, labelled) for labelled in with_each_label(known)]
        weighted = torch.stack([term + share for term, share in zip(terms, shares, strict=True)])
        return weighted.logsumexp(0).where(known.condition.isnan().any(1), terms[0])

    def _given_labels(self, known: Measurements, place: int, report: Report) -> Tensor:
        like = self.model.latents.new_empty(len(known), self.model.generator.latent_dim)
        unnormalised = self._annealing(known, place, report).forwards(like)
        return unnormalised - self._log_normaliser(known) - self._log_area_of_the_prior

    def gap(self) -> float:
        """How far apart the two bounds lie, on average over examples that the model simulates."""
        store = self.problem.store
        rng = stream(self.seed, "simulation")
        count = min(max(len(store) // 2, SIMULATED[0]), SIMULATED[1])
        like = store[torch.arange(count) % len(store)]
        if self.model.conditions is not None:
            rows = torch.randint(len(self.model.conditions), (count,), generator=rng)
            like = replace(like, condition=self.model.conditions[rows])
        latents = torch.randn(count, self.model.generator.latent_dim, generator=rng).to(
            store.device
        )
        if overrides(self.prior, "energy"):
            latents = self.model.draw(count, rng)
        outputs = in_float32(self.model.generator)(joined(latents, like.condition))
        values = self._noisy(self.problem.observation.sense(outputs, like), rng)
        both_ways = self._annealing(replace(like, values=values.where(like.observed, 0)), -1)
        lower = both_ways.forwards(latents)
        return max(0.0, float((both_ways.backwards(latents) - lower).mean()))

    def _annealing(
        self, known: Measurements, place: int, report: Report = unreported
    ) -> annealing.Annealing:
        rng = stream(self.seed, "annealing", place)
        repeated = partial(self._posterior, known)
        return annealing.Annealing(repeated, rng, self.n_temperatures, self.n_chains, report)

    def _posterior(self, known: Measurements, times: int) -> BatchPosterior:
        rows = torch.arange(times * len(known), device=known.values.device)
        blanks = self.model.latents.new_zeros(len(rows), self.model.generator.latent_dim)
        generator = in_float32(self.model.generator)
        neighbours = Neighbours(blanks, rows, chains=times)
        observation = self.problem.observation
        return BatchPosterior(
            generator, observation, self.prior, known[rows % len(known)], neighbours
        )

    def _log_normaliser(self, known: Measurements) -> Tensor:
        """The likelihood's constant. A density is given in the data's own units."""
        constant = self.likelihood.log_normaliser(known)
        assert constant is not None
        if (
            isinstance(self.likelihood, GaussianLikelihood)
            and self.problem.observation.sensor.direct
        ):
            widths = known.values.new_tensor(self.network.run.schema.span.width)
            return constant + (per_channel(widths.log(), known.values) * known.observed).flatten(
                1
            ).sum(1)
        return constant

    @cached_property
    def _log_area_of_the_prior(self) -> float:
        """The log of ∫ exp(-energy(Z)) dZ, which is annealed too unless the prior is N(0, I)."""
        latent_dim = self.model.generator.latent_dim
        if not overrides(self.prior, "energy"):
            return latent_dim * math.log(math.tau) / 2
        first = self.problem.store[:1]
        prior = self._posterior(first, PRIOR_CHAINS + 1).prior
        nothing = first.values.new_full((1, 1), math.nan)
        alone = core.Posterior(lambda z: z[:, :1], nothing, prior=prior)
        rng = stream(self.seed, "prior's area")
        options = {"temperatures": self.n_temperatures, "chains": PRIOR_CHAINS}
        return float(core.log_likelihood(alone, latent_dim, rng, **options))

    def _noisy(self, prediction: Tensor, rng: torch.Generator) -> Tensor:
        """A draw of Y. A Gaussian's own `sample` lacks any heavy tails that its energy has."""
        likelihood = self.likelihood
        if not (isinstance(likelihood, GaussianLikelihood) and likelihood.robustness):
            return likelihood.sample(prediction, rng)
        noise = _hyperbolic(prediction.shape, likelihood.robustness, rng).to(prediction)
        return prediction + per_channel(likelihood.sigma, prediction) * noise


def _hyperbolic(shape: torch.Size, robustness: float, rng: torch.Generator) -> Tensor:
    """Draws of r with the density exp(-r² / (1 + √(1 + a² r²))), by inverting its distribution."""
    reach = 6 + 15 * robustness
    grid = torch.linspace(-reach, reach, 20_001, dtype=torch.float64)
    density = (-grid.square() / (1 + (1 + (robustness * grid).square()).sqrt())).exp()
    chances = torch.rand(shape, generator=rng, dtype=torch.float64) * density.sum()
    return grid[torch.searchsorted(density.cumsum(0), chances).clamp(max=len(grid) - 1)]
