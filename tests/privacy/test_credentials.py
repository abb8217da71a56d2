import pytest

from simsize import InputError
from simsize.spec.local.credentials import credentials_in, refuse_credentials, without_passwords


@pytest.mark.parametrize(
    "text",
    [
        'DSN = "host=db user=me password=secret dbname=registry"',
        'url <- "postgresql://me:p@ss/word@db/registry"',
        "dbConnect(RPostgres::Postgres(), user = 'me', password = 'two words')",
        'Sys.setenv(REDCAP_TOKEN = "0123ABCD")',
        'os.environ["API_KEY"] = "abc123"',
        '{"apiKey": "abc123"}',
        'token: str = "abc123"',
        "Driver=x;UID=me;PWD=abc;",
        "export PGPASSWORD=abc",
        "https://example.org/data?api_key=abc123&n=1",
        'command = ["client", "--password", "abc"]',
        "The registry's password: Spring2026",
        'headers = {"Authorization": "Bearer abcdefgh12345678"}',
        "x = 'ghp_" + "a1" * 18 + "'",
        "-----BEGIN RSA PRIVATE KEY-----",
    ],
)
def test_a_credential_is_found_with_its_line(text):
    assert {line for line, _ in credentials_in(f"first\n\n{text}\nlast")} == {3}


@pytest.mark.parametrize(
    "text",
    [
        "Share of PWD: 50% as agreed; the ratio is n /k/2",
        'password = os.environ["PGPASSWORD"]',
        'dbConnect(driver, password=Sys.getenv("PW"))',
        "connect(user=user,\n    password=given)",
        'dsn = f"host=db password={secret}"',
        'dsn <- paste0("password=", pw, " host=", host)',
        'dsn = "password=" + secret + " host=db"',
        'getpass("Password: ") or print("none")',
        'if token == "stop":',
        "PGPASSWORD=$SECRET psql",
        "https://example.org:8080/a, by me@example.org",
        "The risk-adjusted-mortality-difference is a secret: keep it",
    ],
)
def test_innocent_words_and_code_are_no_credential(text):
    assert not list(credentials_in(text))


def test_the_stop_names_the_place_and_not_the_secret_and_only_for_what_leaves():
    texts = [("trial.R", "n <- 1\ntoken <- 'a&b'")]
    with pytest.raises(InputError, match=r"trial\.R, line 2") as stop:
        refuse_credentials(texts, lambda: "<pre>token &lt;- &#39;a&amp;b&#39;</pre>")
    assert "a&b" not in str(stop.value)
    refuse_credentials(texts, lambda: "n,power\n100,0.8")


def test_a_message_is_shown_without_passwords():
    shown = without_passwords("postgresql://me:$a@b@db/x?password=c&sslmode=require")
    assert shown == "postgresql://me:***@db/x?password=***&sslmode=require"
