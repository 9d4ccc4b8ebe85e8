"""One file for each `--model`, and one for each preset. Here a run is put together from parts."""

from abpkit.recipes.dynamic import Dynamic
from abpkit.recipes.grid import Grid
from abpkit.recipes.linear import Linear
from abpkit.recipes.object import Object
from abpkit.recipes.recipe import Recipe
from abpkit.recipes.scan import Scan
from abpkit.recipes.sound import Sound
from abpkit.recipes.table import Table
from abpkit.recipes.texture import Texture
from abpkit.recipes.vector import Vector

RECIPES: dict[str, Recipe] = {
    recipe.name: recipe()
    for recipe in (Object, Texture, Sound, Dynamic, Linear, Vector, Table, Grid, Scan)
}
