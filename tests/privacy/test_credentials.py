"""Text that looks like a credential stops whatever would hand it out."""

import shutil
from pathlib import Path

import pytest

import simsize
from simsize import InputError
from simsize.files.credentials import credentials_in, refuse_credentials, without_passwords
from tests import small_study

pytestmark = pytest.mark.usefixtures("undrawn")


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
        'TOKEN_PILOT <- "x7y8z9"',
        'os.getenv("KEY", "' + "0A" * 16 + '")',
        "libname d odbc user=me pw=Autumn77;",
        "odbc load, user(me) password(Autumn77)",
        'conn = "host=db,password=Autumn77,port=1"',
        'password = r"Autumn(2027)"',
        'password_db <- "$Autumn77"',
        "-----BEGIN RSA PRIVATE KEY-----",
    ],
)
def test_a_credential_is_found_with_its_line(text):
    assert {line for line, *_ in credentials_in(f"first\n\n{text}\nlast")} == {3}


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
        "rnorm(n, mean_pwd=250) + f(PWD=0.3)  # peak walking distance",
        "self.token=token",
        'list(secret = "yes", token_file = "key.txt")',
        "http://localhost:8080/a?mail=me@example.org",
        "sk-learn-logistic-regression-model",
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


CODE = small_study.SIMULATOR + 'DSN = "host=db user=me password=hunter22 dbname=registry"\n'
NOTE = "Share of PWD: 50% as agreed; the ratio is n /k/2, as in /srv/plans/a.pdf"


def run_with_password(folder):
    with simsize.load_study(small_study.write(folder, CODE)) as study:
        study.run(500, workers=1, note=NOTE)


@pytest.fixture(scope="module")
def _with_password(made_once):
    return made_once(run_with_password)


@pytest.mark.parametrize(
    "command",
    [
        ("archive", "z", "--no-what-if", "-o", "out.zip"),
        ("export", "z", "-o", "out.json"),
        ("export", "z", "--format", "json"),
        ("report", "z", "--no-what-if", "--with-code", "-o", "out.html"),
    ],
)
def test_a_password_in_code_stops_what_would_hand_it_out(_with_password, cli, tmp_path, command):
    shutil.copytree(_with_password, tmp_path, dirs_exist_ok=True)
    stopped = cli(*command, code=2)
    assert "trial.py, line 6" in stopped.err and "hunter22" not in stopped.err + stopped.out
    assert not list(tmp_path.glob("out*"))
    cli(*command, "--anyway")


def test_outputs_without_the_password_go_on_and_nothing_is_rewritten(_with_password, cli, tmp_path):
    shutil.copytree(_with_password, tmp_path, dirs_exist_ok=True)
    cli("export", "z", "--what", "replicates")
    cli("report", "z", "--no-what-if")
    cli("archive", "z", "--no-what-if", "-o", "z.zip", "--anyway")
    cli("unpack", "z.zip", "there")
    assert Path("there/trial.py").read_text() == CODE
    assert NOTE in Path("there/tables/history.csv").read_text(encoding="utf-8-sig")


def test_a_token_in_a_note_stops_a_report_too(finished):
    finished.revise(power=0.8, note="The registry's password: Spring2026")
    with pytest.raises(InputError, match="the note of "):
        finished.report(thresholds={})


def test_a_token_among_a_scenarios_values_stops_the_tables_that_show_it(tmp_path):
    keys = small_study.STUDY.replace("effect = 0.4", 'effect = 0.4\napi_key = "abc123"')
    code = small_study.SIMULATOR.replace("rng):", "api_key, rng):")
    file = small_study.write(tmp_path, code, f'override = ["input-unused"]\n{keys}')
    with simsize.load_study(file, tmp_path / "simsize.db") as study:
        study.run(1000, workers=1)
        with pytest.raises(InputError, match=r"study\.toml, line 12"):
            study.export(tmp_path / "designs.csv", what="designs")


def test_a_file_of_settings_stops_an_archive_with_data(tmp_path):
    (tmp_path / "settings.yml").write_text("user: me\npassword: Spring2026\n")
    file = small_study.write(tmp_path, study=f'files = ["settings.yml"]\n{small_study.STUDY}')
    with simsize.load_study(file, tmp_path / "simsize.db") as study:
        study.run(300, workers=1)
        with pytest.raises(InputError, match=r"settings\.yml, line 2"):
            study.archive(tmp_path / "z.zip", with_data=True)
