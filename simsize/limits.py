"""Limits on what users bring. All lie well above real use; docs/reference/limits.md lists them."""

from simsize.errors import InputError

STUDY_FILE_BYTES = 2_000_000
NESTING = 10  # of tables and lists in a study file
NAME_LENGTH = 200
EXPRESSION_LENGTH = 2_000
EXPRESSION_DEPTH = 100
MAGNITUDE = 1e15  # whole numbers up to here are exact as floats
PARAMETERS = 50
CHOICES = 1_000
LIST_LENGTH = 200_000  # a scenario's list, such as draws from a posterior
SCENARIOS = 100
VARYING = 3  # assumptions that vary in one scenario of a search
CELLS = 10_000  # of a table
SIZES = 200  # cells in a table of required sizes, each of which is a search
OUTCOMES = 200  # defined in a study file, and also returned by a simulator
CONSTRAINTS = 100
OBJECTIVES = 10
BUDGET = 10**12
BLOCK = 10_000_000
WORKERS = 1_024
TABLE_BYTES = 200_000_000  # an imported table, or what a command writes for one batch
TABLE_ROWS = 2_000_000
TABLE_COLUMNS = 1_000
TABLE_CELLS = 20_000_000
SIMULATOR_FILES = 10_000  # that one fingerprint covers
SHIPPED_BYTES = 1_000_000_000  # a simulator's files, when sent to Dask workers
ARCHIVE_BYTES = 20_000_000_000  # once unpacked
ARCHIVE_FILES = 25_000
ARCHIVE_RATIO = 200  # of its unpacked size to its own
ARCHIVE_SMALL_BYTES = 50_000_000  # up to here, any ratio will do
MESSAGE_LENGTH = 4_000  # a stored failure message or traceback; longer ones are cut


def at_most(count: int, limit: int, what: str) -> None:
    """Refuse `count` of `what` when that is past the limit."""
    if count > limit:
        raise InputError(f"{what}: {count:,} is past the limit of {limit:,}. Use fewer, or split the job.")
