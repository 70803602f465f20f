"""The interfaces of the released commits. Programs are written against them: none may change."""

import ast
import dataclasses
import inspect

import pytest
import typer
from krr_tf_cli.main import app

import krr_tf
from krr_tf import plots

SIGNATURES = {
    "auralize": "model, dry, sample_rate, source, receiver, *, source_times=None, "
    "receiver_times=None, device='auto'",
    "evaluate": "model, data, *, frequencies=None, device='auto'",
    "export": "model, path",
    "fit": "data, *, kernel='specular', frequencies=None, max_frequency=None, objective=None, "
    "reg=None, steps=None, seed=0, direct='fitted', alpha_update='projection', bands=None, "
    "sound_speed=None, temperature=None, latency=None, duration=None, device='auto', out=None, "
    "resume=False, overwrite=False, workers=None, scheduler=None, progress=None",
    "load": "path",
    "predict": "model, sources, receivers, *, frequencies=None, rir=False, std=False, "
    "device='auto'",
    "read_data": "path",
    "read_positions": "path",
    "report": "model, path, *, test=None, overwrite=False",
    "reproduce": "path, *, quick=False, resume=False, device='auto', progress=None",
    "save": "model, path, *, overwrite=False",
    "select": "data, sources=None, receivers=None",
    "simulate": "frequencies=None, *, rir=False, seed=0, noise_seed=None, room=(3.2, 4.0, 2.7), "
    "t60=0.45, source_center=(0.65, 0.8, 0.48), receiver_center=(-0.65, -0.8, -0.48), "
    "source_radius=0.2, receiver_radius=0.2, sources=41, receivers=41, layout='shells', "
    "test_sources=95, test_receivers=95, snr=20.0, sound_speed=343.0, max_order=None, "
    "sample_rate=4000.0, duration=0.5",
    "suggest": "model, count, *, role='receivers', band=None, seed=0, device='auto'",
    "summarize": "subject, *, sound_speed=None, temperature=None",
    "write_data": "data, path, *, overwrite=False",
    "TransferFunctions": "sources, receivers, frequencies, atf, sound_speed=None, std=None",
    "ImpulseResponses": "sources, receivers, sample_rate, rir, sound_speed=None",
    "plot_errors": "evaluations, *, expected=True",
    "plot_field": "model, frequency, source=None",
    "plot_geometry": "model",
    "plot_response": "model, measured=None",
    "plot_weights": "model, frequency",
}
SELECTION = "--sources --receivers --exclude-sources --exclude-receivers"
# Capitals are arguments, in order; "!" marks what is required, and "=" gives a default.
COMMANDS = {
    "demo": "--out --frequencies=100:1600:150 --device=auto --overwrite=False",
    "simulate": "--out! --frequencies --rir=False --seed=0 --noise-seed --room=3.2,4.0,2.7 "
    "--t60=0.45 --source-center=0.65,0.8,0.48 --receiver-center=-0.65,-0.8,-0.48 "
    "--source-radius=0.2 --receiver-radius=0.2 --sources=41 --receivers=41 --layout=shells "
    "--test-sources=95 --test-receivers=95 --snr=20.0 --sound-speed=343.0 --max-order "
    "--sample-rate=4000.0 --duration=0.5 --overwrite=False",
    "inspect": "PATH! --json=False --sound-speed --temperature",
    "fit": "DATA! --out! --kernel=specular --frequencies --max-frequency --objective --reg "
    f"--steps --seed=0 --direct=fitted --alpha-update=projection --bands {SELECTION} "
    "--sound-speed --temperature --latency --duration --device=auto --workers --scheduler "
    "--resume=False --overwrite=False",
    "evaluate": f"MODEL! DATA! --frequencies {SELECTION} --json=False --device=auto",
    "predict": "MODEL! --sources! --receivers! --out! --rir=False --std=False --frequencies "
    "--device=auto --overwrite=False",
    "auralize": "MODEL! DRY! --source! --receiver! --out! --normalize=False --device=auto "
    "--overwrite=False",
    "export": "MODEL! --out!",
    "suggest": "MODEL! --count=10 --role=receivers --band --out --seed=0 --device=auto "
    "--overwrite=False",
    "reproduce": "--out! --quick=False --resume=False --device=auto",
    "report": f"MODEL! --out! --test {SELECTION} --overwrite=False",
}
# Commit 148600b has all of the above, which is e177528, with these calls in place or beside them.
LATER_SIGNATURES = {
    "auralize": f"{SIGNATURES['auralize']}, full_band=True, seed=0",
    "calibrate": "data, *, sound_speed=None, temperature=None",
    "fit": f"{SIGNATURES['fit']}, calibrate='auto'",
    "predict": f"{SIGNATURES['predict']}, full_band=False, seed=0, typical=False",
    "read_data": "path, *, pressure_channel=False",
    "simulate": f"{SIGNATURES['simulate']}, position_error=0.0, gain_error=0.0, delay_error=0.0, "
    "warming=0.0",
    "Evaluation": "frequencies, nmse_db, expected_nmse_db, mean_nmse_db, pooled_nmse_db",
}
PRESSURE = "--pressure-channel=False"
LATER_COMMANDS = {
    "simulate": f"{COMMANDS['simulate']} --position-error=0.0 --gain-error=0.0 --delay-error=0.0 "
    "--warming=0.0",
    "inspect": f"{COMMANDS['inspect']} {PRESSURE}",
    "calibrate": f"DATA! --out! --json=False {SELECTION} --sound-speed --temperature {PRESSURE} "
    "--overwrite=False",
    "fit": f"{COMMANDS['fit']} --calibrate=auto {PRESSURE}",
    "evaluate": f"{COMMANDS['evaluate']} {PRESSURE}",
    "predict": f"{COMMANDS['predict']} --full-band=False --seed=0 --typical=False",
    "auralize": f"{COMMANDS['auralize']} --full-band/--no-full-band=True --seed=0",
    "report": f"{COMMANDS['report']} {PRESSURE}",
}
# And commit 8062428 has these.
LISTENER = "ambisonics=None, binaural=False, hrtf=None, yaw=0.0"
LATEST_SIGNATURES = {
    "auralize": f"{LATER_SIGNATURES['auralize']}, {LISTENER}",
    "export": "model, path, *, ambisonics=None",
    "fit": f"{LATER_SIGNATURES['fit']}, walls=None",
    "predict": f"{LATER_SIGNATURES['predict']}, {LISTENER}",
    "read_data": f"{LATER_SIGNATURES['read_data']}, sweep=None",
    "simulate": f"{LATER_SIGNATURES['simulate']}, zones=None, fixed_sources=False",
    "SpatialResponses": "sources, receivers, sample_rate, rir, sound_speed, yaw",
}
SPATIAL = "--ambisonics --binaural=False --hrtf --yaw=0.0"
LATEST_COMMANDS = {
    **{x: f"{LATER_COMMANDS[x]} --sweep" for x in ("inspect", "calibrate", "evaluate", "report")},
    **{x: f"{LATER_COMMANDS[x]} {SPATIAL}" for x in ("predict", "auralize")},
    "simulate": f"{LATER_COMMANDS['simulate']} --zones --fixed-sources=False",
    "fit": f"{LATER_COMMANDS['fit']} --sweep --walls",
    "export": f"{COMMANDS['export']} --ambisonics",
}


def by_release(first, later, latest):
    releases = {"e177528": first, "148600b": first | later, "8062428": first | later | latest}
    return [
        pytest.param(name, pinned, id=f"{commit}-{name}")
        for commit, table in releases.items()
        for name, pinned in table.items()
    ]


@pytest.mark.parametrize(
    ("name", "pinned"), by_release(SIGNATURES, LATER_SIGNATURES, LATEST_SIGNATURES)
)
def test_a_call_keeps_its_arguments_their_order_and_their_defaults(name, pinned):
    home = plots if name.startswith("plot_") else krr_tf
    now = dict(inspect.signature(getattr(home, name)).parameters)
    then = ast.parse(f"lambda {pinned}: 0", mode="eval").body.args
    assert name in home.__all__
    assert list(now)[: len(then.args)] == [argument.arg for argument in then.args]
    defaults = [None] * (len(then.args) - len(then.defaults)) + then.defaults + then.kw_defaults
    for argument, default in zip(then.args + then.kwonlyargs, defaults, strict=True):
        parameter = now.pop(argument.arg)
        kinds = [parameter.POSITIONAL_OR_KEYWORD]
        assert parameter.kind in kinds + [parameter.KEYWORD_ONLY] * (argument in then.kwonlyargs)
        assert default is None or parameter.default == ast.literal_eval(default)
    assert all(added.default is not added.empty for added in now.values())


@pytest.mark.parametrize(("name", "pinned"), by_release(COMMANDS, LATER_COMMANDS, LATEST_COMMANDS))
def test_a_command_keeps_its_flags_and_their_defaults(name, pinned):
    def spelt(parameter):
        flag = parameter.opts[0] if parameter.opts[0][0] == "-" else parameter.opts[0].upper()
        flag = "/".join([flag, *parameter.secondary_opts])
        if parameter.required:
            return f"{flag}!"
        return flag if parameter.default is None else f"{flag}={parameter.default}"

    now = list(map(spelt, typer.main.get_command(app).commands[name].params))
    then = pinned.split()
    assert set(then) <= set(now)
    assert [x for x in now if x[0] != "-"] == [x for x in then if x[0] != "-"]
    assert not any(added.endswith("!") for added in set(now) - set(then))


def test_the_records_keep_their_kind():
    evaluation = krr_tf.Evaluation(1, 2, 3, 4, 5)
    names = ["frequencies", "nmse_db", "expected_nmse_db", "mean_nmse_db", "pooled_nmse_db"]
    assert [getattr(evaluation, name) for name in names] == [1, 2, 3, 4, 5]
    assert all(map(dataclasses.is_dataclass, (krr_tf.TransferFunctions, krr_tf.ImpulseResponses)))
    assert issubclass(krr_tf.KrrError, ValueError) and issubclass(krr_tf.KrrWarning, UserWarning)


def test_an_evaluation_has_attributes_beside_the_five_values():
    evaluation = krr_tf.Evaluation(1, 2, 3, 4, 5)
    for name in ("nearest_nmse_db", "nearest_pooled_nmse_db", "octaves"):
        assert getattr(evaluation, name) is None


def test_the_other_names_stay():
    assert {"Model", "KrrError", "KrrWarning"} <= set(krr_tf.__all__)
    assert isinstance(krr_tf.__version__, str)
    assert any("--version" in option.opts for option in typer.main.get_command(app).params)
