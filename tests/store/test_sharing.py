"""Every stored column is classed as safe to share or not."""

import pytest
import sqlalchemy as sa

from simsize.store import models
from simsize.store.models import Sharing, sharing_of, without_private


@pytest.mark.parametrize("table", models.metadata.sorted_tables, ids=str)
def test_every_column_is_classed(table):
    """A KeyError here names a column that is missing from simsize/store/models.py."""
    assert all(sharing_of(table, column.name) in Sharing for column in table.c)


@pytest.mark.parametrize("kind", [models.Text, sa.Text, sa.JSON, sa.LargeBinary])
def test_a_new_column_that_can_hold_text_is_not_taken_to_be_safe(kind):
    table = sa.Table(models.study.name, sa.MetaData(), sa.Column("later", kind))
    with pytest.raises(KeyError, match="later"):
        sharing_of(table, "later")


def test_private_columns_are_emptied_and_no_others():
    row = {"id": "a", "host": "laptop", "machine": "b", "pid": 3, "fault": "Cannot read /home/me/pilot.csv"}
    assert without_private(models.worker, row) == row | {"machine": "", "fault": None}
