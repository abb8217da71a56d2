from tests.report.conftest import _after, chosen, overridden, tabled  # noqa: F401
