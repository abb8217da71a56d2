from tests.report.conftest import _after, chosen, overridden, tabled, undrawn  # noqa: F401
