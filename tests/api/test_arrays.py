"""Arrays in and out: masks, latents, scores, and what `repr` and `help` say."""

import inspect
import pickle

import numpy as np
import pytest
import torch
from sklearn.metrics import roc_auc_score

import abpkit
from abpkit.kinds.objects.example import draw_scenes
from helpers import MODELS, TINY, tiny

BRIEF = TINY | {"epochs": 2}


@pytest.mark.usefixtures("brief")
def test_a_mask_a_masked_array_and_nans_are_the_same_gaps(scenes, rng):
    missing = rng.random(scenes.shape[:3]) < 0.4
    everywhere = np.broadcast_to(missing[..., None], scenes.shape)
    junk = np.where(everywhere, 255, scenes)
    first, *others = (
        abpkit.train(scenes, mask=missing, **BRIEF),
        abpkit.train(torch.from_numpy(junk), mask=torch.from_numpy(missing).float(), **BRIEF),
        abpkit.train(np.ma.MaskedArray(junk, everywhere), **BRIEF),
        abpkit.train(np.where(everywhere, np.nan, scenes / np.float32(255)), **BRIEF),
    )
    for other in others:
        np.testing.assert_array_equal(other.recovered, first.recovered)
    np.testing.assert_array_equal(first.recovered[~missing], scenes[~missing] / np.float32(255))


@pytest.mark.parametrize("model", MODELS)
def test_every_model_takes_a_mask_and_decodes_its_latents(model, rng):
    data, options = tiny(model)
    whole = abpkit.train(data, model=model, epochs=2, **options)
    np.testing.assert_allclose(whole.model.decode(whole.latents), whole.recovered, atol=0.01)
    made = abpkit.synthesize(whole.model, latents=whole.latents, out="made")
    assert made.values.size == whole.recovered.size
    missing = rng.random(data.shape) < 0.2
    filled = abpkit.infer(whole.model, np.where(missing, 0.123, data), mask=missing).recovered
    changed = ~np.isclose(filled.reshape(data.shape), np.where(missing, 0.123, data), atol=1e-6)
    np.testing.assert_array_equal(changed, missing)


def test_one_mask_serves_all_examples_and_goes_with_a_likelihood(scenes, run):
    hole = np.zeros((16, 16), bool)
    hole[3:9, 5:8] = True
    filled = abpkit.infer(run, scenes[:3], mask=hole).recovered
    np.testing.assert_array_equal((filled != scenes[:3] / np.float32(255)).any((0, 3)), hole)
    binary = abpkit.train(scenes > 128, mask=hole, obs="bernoulli", out="run", **BRIEF)
    assert abpkit.info("run")["obs"] == "masked:nan+bernoulli"
    assert set(np.unique(binary.recovered)) == {0, 1}
    abpkit.train(scenes > 128, mask=hole, obs="bernoulli", out="run", resume=True)
    for mask, cause in ((hole[:5], "does not fit"), (3 * hole, "more than 0 and 1")):
        with pytest.raises(abpkit.AbpError, match=f"mask=: .*{cause}"):
            abpkit.train(scenes, mask=mask)


def test_given_latents_make_their_own_pictures(run):
    model, latents = abpkit.load(run), torch.randn(5, 4)
    made = abpkit.synthesize(model, latents=latents).values
    np.testing.assert_allclose(made, model.decode(latents), atol=1e-6)
    with pytest.raises(abpkit.AbpError, match=r"\[count, 4\], not \[5, 3\]"):
        model.decode(latents[:, :3])
    with pytest.raises(abpkit.AbpError, match="count="):
        abpkit.synthesize(model, latents=latents, count=2)


def test_scores_find_unusual_pictures_whole_or_damaged(run, rng):
    pictures, odd = draw_scenes(60, 16, rng), np.arange(60) % 4 == 0
    pictures[odd] = pictures[odd, ::-1]
    for mask in (None, rng.random((60, 16, 16)) < rng.uniform(0.1, 0.7, (60, 1, 1))):
        assert roc_auc_score(odd, abpkit.infer(run, pictures, mask=mask).scores) > 0.95


def test_scores_find_rows_that_break_the_pattern_or_lie_far_along_it(rng):
    loadings = rng.normal(size=(2, 8))
    table = rng.normal(size=(200, 2)) @ loadings + rng.normal(0, 0.1, (200, 8))
    table[0], table[1] = rng.permutation(table[2]), 5 * loadings.sum(0)
    scores = abpkit.train(table, model="linear", latent_dim=2, epochs=60).scores
    assert set(np.argsort(scores)[-2:]) == {0, 1}


def test_results_are_short_to_show_and_a_model_can_be_pickled(run, scenes):
    result = abpkit.infer(run, scenes, out="new")
    shown = [repr(result), repr(result.model), repr(abpkit.synthesize(run, out="each"))]
    assert [len(text) < 120 for text in shown] == [True] * 3
    assert ("24 examples" in shown[0], "generator=layered" in shown[1]) == (True, True)
    again = pickle.loads(pickle.dumps(result.model))
    np.testing.assert_array_equal(again.decode(result.latents), result.model.decode(result.latents))


@pytest.mark.parametrize("function", [abpkit.train, abpkit.synthesize, abpkit.wrap])
def test_help_explains_every_argument(function):
    assert [
        x for x in inspect.signature(function).parameters if f" {x}: " not in function.__doc__
    ] == []
