"""Every public argument is explained, and texts are spelled for the place where they are read."""

import argparse
import ast
import dataclasses
import importlib
import inspect
import pydoc
import re
import shlex
import warnings
from pathlib import Path

import numpy as np
import pytest

from brian2fused import CompilerError
from neuron_models.errors import as_shown
from protocols import InputError, Result, fit, main, protocol, teacher_student, trials
from protocols.cli.parser import _parser
from protocols.cli.spelling import with_flags
from protocols.running.descriptions import GROUPS, arguments_of

ROOT = Path(__file__).parents[1]
PACKAGES = ("protocols", "neuron_models", "plasticity", "networks", "brian2fused")
SHIPPED = [task for task in Result.tasks.values() if task.is_shipped]


def is_ours(thing):
    return thing.__module__.partition(".")[0] in PACKAGES


def public_callables(package):
    """Functions, protocols, classes and their methods, each with its name."""
    module = importlib.import_module(package)
    for name in module.__all__:
        value = getattr(module, name)
        if inspect.isclass(value):
            if inspect.isfunction(value.__init__) and is_ours(value.__init__):
                yield name, value
            fields = getattr(value, "__dataclass_fields__", {})
            for key, method in inspect.getmembers(value, inspect.isroutine):
                is_public = (not key.startswith("_") or key == "__call__") and key not in fields
                if is_public and inspect.isfunction(getattr(method, "__func__", method)) and is_ours(method):
                    yield f"{name}.{key}", method
        elif callable(value):
            yield name, value


@pytest.mark.parametrize("package", PACKAGES)
def test_every_public_argument_is_explained(package):
    faults = []
    for name, called in public_callables(package):
        texts, arguments = arguments_of(called), inspect.signature(called).parameters
        for key, argument in arguments.items():
            text = texts.get(key, "")
            if key == "self" or key.startswith("_"):
                continue
            if not text.endswith("."):
                faults.append(f"{name}: '{key}' needs a sentence under Args")
            elif argument.default is None and "default" not in text.lower():
                faults.append(f"{name}: '{key}' does not say what happens by default")
        faults += [f"{name}: there is no argument '{key}'" for key in texts.keys() - arguments.keys()]
    assert not faults, "\n".join(faults)


@pytest.mark.parametrize("task", SHIPPED, ids=lambda task: task.name)
def test_every_setting_has_a_text_of_its_own_and_states_its_default(task):
    texts = arguments_of(task)
    for field in dataclasses.fields(task.settings):
        assert field.metadata["help"].endswith(".") and "default" in texts[field.name].lower(), field.name


def test_the_groups_name_only_real_settings():
    names = {name for task in SHIPPED for name in task.settings.__dataclass_fields__}
    assert {name for group in GROUPS.values() for name in group} <= names


def commands(parser):
    yield parser
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for each in action.choices.values():
                yield from commands(each)


def test_every_flag_is_explained_and_its_examples_can_be_pasted():
    for command in commands(_parser(trials)):
        task = command.get_default("task")
        if task is not None and not task.is_shipped:
            continue
        assert "`" not in command.format_help()
        for action in command._actions:
            assert action.help or isinstance(action, argparse._SubParsersAction), (command.prog, action.dest)
            assert action.metavar != "VALUE"
    for task in SHIPPED:
        command = next(each for each in commands(_parser()) if each.prog == f"prospective {task.name}")
        for field in dataclasses.fields(task.settings):
            for example in re.findall(rf"`({field.name}=.*?)`", field.metadata["help"]):
                typed = vars(command.parse_args(shlex.split(with_flags(example, command.flags))))[field.name]
                read, written = field.metadata["read"], ast.literal_eval(example.partition("=")[2])
                assert read(field.name, typed) == read(field.name, written), example


def printed(capsys, *arguments):
    with pytest.raises(SystemExit) as ended:
        main(list(arguments))
    assert ended.value.code == 0
    return " ".join(capsys.readouterr().out.split())


def test_help_has_groups_with_the_tasks_own_settings_first(capsys):
    text = printed(capsys, "trials", "--help")
    order = ["task settings: DATA", "--frame TIME How", "--batch N", "neuron settings: --neuron MODEL"]
    order += ["--equations FILE", "run options: --out DIR"]
    places = [text.index(part) for part in order]
    assert places == sorted(places) and "--epochs search finds" in text
    assert "`epochs='search'` finds" in " ".join(pydoc.render_doc(trials).split())
    assert re.fullmatch(r"prospective-neurons \d\S+", printed(capsys, "--version"))


def test_a_protocol_of_your_own_is_explained_by_its_docstring(capsys, monkeypatch):
    monkeypatch.setattr(Result, "tasks", dict(Result.tasks))

    @protocol
    def hum(settings, pitch=2.0, beats=3):
        """Hum along, 100% in tune.

        Args:
            pitch: How high, at 100% of `beats`.
        """

    assert "--pitch NUMBER How high, at 100% of --beats. Default: 2. --beats N Default: 3." in printed(
        capsys, "hum", "--help"
    )
    assert "Hum along, 100% in tune." in printed(capsys, "--help")


@pytest.mark.parametrize(
    ("python", "typed"),
    [
        ("Use learning_rate=0.1.", "Use --learning-rate 0.1."),
        ("Pass kind='labels', skip_gaps=True or bias=False.", "Pass --kind labels, --skip-gaps or --no-bias."),
        ("Leave it out with ignore='paw x'.", "Leave it out with --ignore 'paw x'."),
        ('Leave it out with ignore="it\'s".', "Leave it out with --ignore 'it'\"'\"'s'."),
        ("Leave it out with ignore='-x'.", "Leave it out with --ignore=-x."),
        ("Give out=... another folder, or weights=result.", "Give --out DIR another folder, or --weights RESULT."),
        ("tau_a = 0.5 ms is below dt = 1. ms.", "--tau-a 0.5 ms is below --dt 1. ms."),
        ("memory = [3, 0] has an empty layer.", "--memory 3 0 has an empty layer."),
        ("tau has no effect. Lower test_fraction.", "--tau has no effect. Lower --test-fraction."),
        ("Both tau and noise are given. set has 'x'.", "Both --tau and --noise are given. --set has 'x'."),
        ("Use tau_a >= dt, or less noise.", "Use --tau-a >= --dt, or less noise."),
        ("Name it, as in silence={'layer1': [0, 3]}.", "Name it, as in --silence layer1=0,3."),
        ("The line 'tau = tau_a : second' of neuron.tau_a, in 'runs/dt=1'.", None),
        ("Use result.evaluate(weights=arrays), plastic=False or connections=[Connection(1, 1)].", None),
        ("Connection(0, 0) has target = 0. The connection's weights = 3.", None),
        ("Unknown setting 'tau_b'. Did you mean 'tau_a'? Valid ones: tau_a, tau_prime.", None),
    ],
)
def test_the_command_line_respells_only_its_own_arguments(python, typed):
    command = next(each for each in commands(_parser()) if each.prog == "prospective fit")
    assert with_flags(python, command.flags) == (typed or python)


def test_an_error_names_arguments_in_python_and_flags_on_the_command_line(capsys):
    assert main(["teacher-student", "--learning-rate", "-1"]) == 2
    assert capsys.readouterr().err.startswith("error: --learning-rate -1 is not possible.")
    with pytest.raises(InputError, match=r"^learning_rate = -1 is not possible"):
        teacher_student(learning_rate=-1)
    assert as_shown("learning_rate=0.1") == "learning_rate=0.1"


def test_so_does_a_warning(tmp_path, capsys):
    table = tmp_path / "rows.npz"
    np.savez(table, x=np.random.default_rng(0).normal(size=(30, 2)), y=np.arange(30) % 3)
    with pytest.warns(UserWarning, match="pass kind='samples' or kind='series'"):
        fit.settings.read({"data": table})
    with warnings.catch_warnings():
        warnings.simplefilter("always")
        warnings.showwarning = lambda *warning: print(warnings.formatwarning(*warning[:4]))
        assert main(["fit", str(table), "--presentation", "1ms", "--backend", "numpy"]) == 2
    assert "pass --kind samples or --kind series" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("words", "kept"),
    [
        ("response --config bad.toml", 'tau = "100 ms"'),
        ("reach --connections 1", "density=0.3,delay=4ms"),
        ("trials arrays.npz", "'train_trials', 'test_trials'"),
        ("trials table.csv", "'learning_rate', 'y'"),
        ("response --equations neuron.txt", "'tau_a'"),
    ],
)
def test_the_users_own_names_and_lines_for_files_are_not_respelled(words, kept, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("bad.toml").write_text("tau = 100 ms")
    Path("table.csv").write_text("learning_rate,y\n1,0\n2,1\n")
    Path("neuron.txt").write_text("du/dt = (q - u + f)/tau_a : 1")
    np.savez("arrays.npz", train_trials=np.zeros((4, 3, 2)), test_trials=np.zeros((4, 3, 2)), y=np.arange(4) % 2)
    assert main(words.split()) == 2
    assert kept in capsys.readouterr().err


def test_a_setting_may_be_called_flags_and_the_compilers_words_are_kept(capsys, monkeypatch):
    monkeypatch.setattr(Result, "tasks", dict(Result.tasks))

    @protocol
    def wave(settings, flags=2):
        raise CompilerError(f"const double dt = {flags};")

    assert main(["wave", "--flags", "5", "--backend", "numpy"]) == 2
    assert "const double dt = 5;" in capsys.readouterr().err


def test_no_message_outside_the_command_line_names_a_flag():
    flags = {
        option for each in commands(_parser()) for action in each.flags.values() for option in action.option_strings
    }
    found = []
    for path in (path for package in PACKAGES for path in (ROOT / package).rglob("*.py")):
        if path.parent.name == "cli" or path.name == "brian_suite.py":  # that has flags of its own
            continue
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
        texts = [node for node in nodes if isinstance(node, ast.Constant) and node not in docstrings]
        found += [f"{path.name}:{n.lineno}" for n in texts if flags & set(re.findall(r"--[a-z-]+", str(n.value)))]
    assert not found, "Write Python's spelling, such as kind='labels'. The command line turns it into the flag."
