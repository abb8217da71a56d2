from simsize.answers.timeline import Side, compare, diff, side_by_side

__all__ = ["Side", "compare", "diff", "side_by_side"]
