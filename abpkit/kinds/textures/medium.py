"""One picture of a material."""

from abpkit.pictures.medium import Pictures


class Texture(Pictures):
    """One picture of a material."""

    divisible = False
    single = True
    sides = (8, 1024)
    area = 1024 * 1024

    def default_size(self, height: int, width: int) -> tuple[int, int]:
        side = max(min(224, height, width), self.sides[0])
        return side, side
