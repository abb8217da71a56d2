"""Commands that manage studies and databases, and set the shell up."""

import json
import sys

import click
from click.shell_completion import shell_complete

import simsize
from simsize.cli import options
from simsize.cli.options import study_command
from simsize.cli.output import emit_said
from simsize.cli.process import say
from simsize.errors import InputError
from simsize.views.text import counted, duration_text


def _name_line(name: str) -> str:
    return f"name = {json.dumps(name, ensure_ascii=False)}"


@study_command("fork cluster-trial cluster-trial-80")
@click.argument("new")
def fork(study: "simsize.Study", new: str) -> None:
    """Start the study NEW with the same question and evidence.

    Tags stay with the original. The two share the error that `choose` may spend.
    """
    study.fork(new).close()
    say(
        f"Forked {study.name} as {new}. Use it by that name, or copy the study file and write {_name_line(new)}."
    )


@study_command("rename cluster-trial school-trial")
@click.argument("new")
def rename(study: "simsize.Study", new: str) -> None:
    """Give a study the name NEW. Everything else is kept."""
    old = study.name
    study.rename(new)
    say(f"Renamed {old} to {new}. Write {_name_line(new)} in its study file.")


@study_command("delete cluster-trial-80")
@click.option("--yes", "-y", is_flag=True, help="Do not ask first.")
def delete(study: "simsize.Study", yes: bool, form: str) -> None:
    """Delete a study for good, and give its space back.

    It says what would be lost, and asks first. The study file and the simulator are left.
    """
    if not yes:
        say(f"Deleting {study.name} would lose {_losses(study.delete(dry_run=True))}.")
        click.echo("Delete it for good? [y/N] ", err=True, nl=False)
        answer = _answer()
        if not answer.endswith("\n") or not sys.stdin.isatty():
            say("")
        if answer.strip().lower() not in ("y", "yes"):
            raise InputError("Nothing was deleted. Answer y, or give --yes. `simsize archive` keeps a copy.")
    deleted = study.delete()
    emit_said(form, deleted, f"Deleted {deleted.study}: {_losses(deleted)}.")


def _answer() -> str:
    try:
        return sys.stdin.readline() if sys.stdin else ""
    except OSError:  # nobody is there to ask
        return ""


def _losses(stakes: "simsize.Record") -> str:
    from simsize.views.phrases import listing

    lost = [f"{counted(stakes.replicates, 'replicate')} ({duration_text(stakes.seconds)} of simulation)"]
    counts = {"revision": stakes.revisions, "check": stakes.analyses, "note": stakes.notes}
    lost += [counted(count, noun) for noun, count in counts.items() if count]
    if stakes.tags:
        lost.append(f"{counted(len(stakes.tags), 'tag')} ({', '.join(stakes.tags)})")
    return listing(lost)


@options.command("db upgrade --db postgresql://host/trials")
@options.db
def upgrade() -> None:
    """Create a database, or bring it to the current format.

    An SQLite file is backed up first.
    """
    say(f"The database is at the current format, {simsize.upgrade_database(options.chosen_db())}.")


@study_command("db copy cluster-trial postgresql://host/trials")
@click.argument("target")
def copy(study: "simsize.Study", target: str) -> None:
    """Copy a study, whole, to the database TARGET.

    The original stays as it is.
    """
    say(f"Copied {study.name} to {study.copy_to(target)}. Name that database with --db to go on there.")


@options.command("db backup trials-2026-03-02.db")
@click.argument("file", type=click.Path())
@options.db
def backup(file: str) -> None:
    """Copy an SQLite database safely to the new FILE.

    Workers may go on meanwhile. A plain copy lacks whatever is still in the database's -wal file.
    """
    written = simsize.backup_database(file, options.chosen_db())
    say(f"Wrote {written}, with everything that was stored by now. Name it with --db to use it.")


@click.group(commands=[upgrade, copy, backup], epilog=options.example("db upgrade"))
def db() -> None:
    """Migrate or back up a database, or copy a study to another."""


@click.command(epilog='\b\nExample, for ~/.bashrc:\n  eval "$(simsize completion bash)"')
@click.argument("shell", type=click.Choice(["bash", "zsh", "fish"]))
@click.pass_context
def completion(context: click.Context, shell: str) -> None:
    """Print the script that makes a shell complete commands."""
    shell_complete(context.find_root().command, {}, "simsize", "_SIMSIZE_COMPLETE", f"{shell}_source")
