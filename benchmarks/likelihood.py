"""The likelihood of unseen digits under abpkit, a VAE and an IWAE, with one decoder and one budget.

It goes on from wherever it was stopped. To start afresh, delete the folder of --out.
"""

import argparse
import hashlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import torch
from torch import Tensor, nn

import abpkit
from abpkit import core
from autoencoders import Recipe, train_autoencoder
from common import print_table
from digit_set import LATENT_DIM, SIDE, TEST, VALIDATION, decoder, digits, training_digits

SECONDS = 30
PEERS = {"VAE": 1, "IWAE": 5}
# Each change is kept if it helps on the validation digits. The IWAE goes on from the VAE's best.
CHANGES = {
    "VAE": [
        {"batch_size": 250, "learning_rate": 6e-3},
        {"learning_rate": 1.2e-2},
        {"weight_decay": 0.3},
        {"jitter": 1.5},
        {"jitter": 0.6},
        {"warm_up": 0.5},
    ],
    "IWAE": [{"batch_size": 64, "learning_rate": 4e-3}, {"draws": 2}],
}


def posterior_of(network: nn.Module, y: Tensor) -> core.Posterior:
    return core.Posterior(network, y, likelihood=core.Bernoulli())


def log_likelihoods(network: nn.Module, y: Tensor, temperatures: int, chains: int) -> Tensor:
    rng = torch.Generator().manual_seed(0)
    options = {"temperatures": temperatures, "chains": chains}
    return core.log_likelihood(posterior_of(network, y), LATENT_DIM, rng, **options)


def gap(network: nn.Module) -> float:
    """How far apart the bounds on `tested` lie, for digits that the model simulates."""
    rng = torch.Generator().manual_seed(0)
    z = torch.randn(40, LATENT_DIM, generator=rng)
    y = torch.bernoulli(network(z).detach().sigmoid(), generator=rng)
    low, high = core.likelihood_bounds(posterior_of(network, y), z, rng, temperatures=400, chains=1)
    return float((high - low).mean())


@dataclass(frozen=True)
class Contest:
    """The methods, trained on digits of which a share is `hidden`."""

    hidden: float
    out: Path

    def _kept(self, key: object, make: Callable[[], object]) -> object:
        file = self.out / hashlib.sha256(repr((self.hidden, key)).encode()).hexdigest()[:16]
        if not file.exists():
            torch.save(make(), file)
        return torch.load(file)

    def _train(self, recipe: Recipe | None, seconds: float) -> nn.Module:
        data = training_digits(self.hidden)
        if recipe:
            return train_autoencoder(data, seconds, recipe)
        network = decoder()
        options = {"prior": "gaussian", "latent_dim": LATENT_DIM, "minutes": seconds / 60}
        abpkit.train(data.view(-1, SIDE, SIDE), generator=network, obs="bernoulli", **options)
        return network

    def trained(self, recipe: Recipe | None, seconds: float = SECONDS) -> nn.Module:
        """The decoder of a peer's recipe, or else of abpkit's defaults."""
        weights = self._kept((recipe, seconds), lambda: self._train(recipe, seconds).state_dict())
        network = decoder()
        network.load_state_dict(weights)
        return network

    def validated(self, recipe: Recipe) -> float:
        y = digits()[0][VALIDATION][:200]
        each = self._kept(
            ("validation", recipe), lambda: log_likelihoods(self.trained(recipe), y, 150, 1)
        )
        print(f"<!-- {self.hidden} hidden, {recipe}: {each.mean():.1f} -->", flush=True)
        return float(each.mean())

    def tested(self, recipe: Recipe | None, seconds: float) -> Tensor:
        y = digits()[0][TEST]
        key = "test", recipe, seconds
        return self._kept(key, lambda: log_likelihoods(self.trained(recipe, seconds), y, 400, 1))

    def tuned_peers(self) -> dict[str, Recipe]:
        recipes = {}
        best = Recipe()
        for name, draws in PEERS.items():
            best = replace(best, draws=draws)
            score = self.validated(best)
            for change in CHANGES[name]:
                candidate = replace(best, **change)
                if (new := self.validated(candidate)) > score:
                    best, score = candidate, new
            recipes[name] = best
        return recipes


def rows(out: Path, budgets: list[int]) -> Iterator[dict[str, object]]:
    for times in budgets:
        for hidden in (0.0, 0.5):
            contest = Contest(hidden, out)
            seconds = times * SECONDS
            recipes = contest.tuned_peers()
            ours = contest.tested(None, seconds)
            peers = {name: contest.tested(recipe, seconds) for name, recipe in recipes.items()}
            leads = ours - max(peers.values(), key=torch.mean)
            plain = replace(recipes["VAE"], jitter=0.0, weight_decay=0.5)
            yield {
                "Hidden": f"{hidden:.0%}",
                "Seconds": seconds,
                "abpkit": f"{ours.mean():.1f}",
                **{name: f"{each.mean():.1f}" for name, each in peers.items()},
                "Lead": f"{leads.mean():.1f} ± {leads.std() / len(leads) ** 0.5:.1f}",
                "VAE, not augmented": f"{contest.tested(plain, seconds).mean():.1f}"
                if times == 1
                else "",
                "Our bounds' gap": f"{gap(contest.trained(None, seconds)):.1f}",
            }


def linear_error() -> str:
    """The estimate with its defaults, beside the closed form of a linear model with gaps."""
    rng = torch.Generator().manual_seed(0)
    loadings = torch.randn(8, 30, generator=rng)
    y = torch.randn(50, 8, generator=rng) @ loadings + 0.3 * torch.randn(50, 30, generator=rng)
    seen = torch.rand(y.shape, generator=rng) < 0.7
    covariance = loadings.T @ loadings + 0.09 * torch.eye(30)
    normal = torch.distributions.MultivariateNormal
    truth = [
        normal(torch.zeros(int(own.sum())), covariance[own][:, own]).log_prob(row[own])
        for row, own in zip(y, seen, strict=True)
    ]
    posterior = core.Posterior(lambda z: z @ loadings, y, observed=seen)
    errors = core.log_likelihood(posterior, 8, rng) - torch.stack(truth)
    return (
        f"On a linear model, the mean is off by {errors.mean():.3f} nats, "
        f"and an example by {errors.abs().mean():.3f} on average."
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/likelihood"))
    parser.add_argument("--budgets", type=int, nargs="*", default=[1, 10], help="times 30 seconds")
    given = parser.parse_args()
    given.out.mkdir(parents=True, exist_ok=True)
    print_table(rows(given.out, given.budgets))
    print(linear_error())
