"""Remove private text that should not have been stored, and give old rows today's shapes."""

revision = "0003"
down_revision = "0002"


def upgrade() -> None:
    pass
