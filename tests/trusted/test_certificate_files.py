import concurrent.futures
import dataclasses
import json
import os

import numpy as np
import pytest
from helpers import (
    METHODS,
    QUADROTOR,
    ROOT,
    SPRING,
    Loop,
    episodes,
    fresh_cache,
    python,
    slow,
    spring_certificate,
    system_of,
)
from plants import double_integrator, restless, survey, uncertain_plants, vehicles
from zoo_table import stress

import rpofsf_gym as rp
from rpofsf_gym._search.synthesis import _synthesize, cache, search
from rpofsf_gym._trusted import certificate_file as files
from rpofsf_gym._trusted.certificate import proof_of


def kept(method="reachable", version=1):
    return ROOT / "tests" / "data" / f"certificate_v{version}_{method}.json"


def load(path):
    return rp.Certificate.load(path, system_of(SPRING))


@pytest.mark.parametrize("method", METHODS)
def test_a_saved_certificate_behaves_the_same(tmp_path, method):
    certificate = spring_certificate(method)
    certificate.save(tmp_path / "c.json")
    loops = Loop(certificate), Loop(load(tmp_path / "c.json"))
    for loop in loops:
        loop.run("bang-bang", 50)
    assert np.array_equal(loops[0].states, loops[1].states)
    assert os.listdir(tmp_path) == ["c.json"]


@pytest.mark.parametrize(
    ("method", "version"),
    # The paper's method skipped versions 2 and 3. The local sample of version 4 is the budget's.
    [
        *((m, v) for m in METHODS for v in (1, 2, 3) if m != "lyapunov" or v == 1),
        ("reachable", 4),
        ("lyapunov", 4),
    ],
)
def test_files_of_every_version_load(method, version):
    certificate = load(kept(method, version))
    assert certificate.method == method
    Loop(certificate).run("wall", 30)


@pytest.mark.parametrize(
    ("kind", "system"),
    [
        ("cells", uncertain_plants.spring),
        ("standstill", lambda: rp.System(**vehicles.slipping_unicycle())),
        ("orbit", lambda: rp.System(**vehicles.unicycle())),
    ],
)
def test_each_kind_of_design_of_version_3_loads_and_serves(kind, system):
    env = rp.OutputFeedbackSafetyWrapper(
        rp.envs.PlantEnv(system()), rp.Certificate.load(kept(kind, 3), system())
    )
    _, infos = episodes(env, lambda _: env.action_space.high / 2, 30)
    assert not all(info["intervened"] for info in infos)


def test_the_local_sample_of_version_4_serves():
    found = stress(load(kept("budget", 4)), 100)
    assert found.violations == found.uncertified == 0 and found.on_stored_plan < 0.3


@pytest.mark.parametrize(
    ("kind", "plant"), [("clock", survey.microgrid), ("standstill", restless.fed_batch)]
)
def test_the_samples_of_version_5_serve(kind, plant):
    found = stress(rp.Certificate.load(kept(kind, 5), rp.System(**plant())), 30)
    assert found.violations == found.uncertified == 0 and found.on_stored_plan < 0.3


def test_a_stored_certificate_of_a_strongly_nonlinear_plant_still_flies():
    # Loading proves it anew, so a coarser proof could refuse it or pin the plant down.
    certificate = rp.Certificate.load(kept("quadrotor", 1), system_of(QUADROTOR))
    assert (certificate.method, certificate.horizon) == ("local", 60)
    loop = Loop(certificate)
    decisions = loop.run("bang-bang", 150)
    assert sum(decision.backup_steps > 0 for decision in decisions) < 8
    assert loop.reach().max() > 0.8


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32"])
def test_a_file_saved_again_by_an_editor_loads(tmp_path, encoding):
    text = json.dumps(json.loads(kept().read_text(), parse_int=float), indent="\t", sort_keys=True)
    (tmp_path / "c.json").write_bytes((text + "\n\n").replace("\n", "\r\n").encode(encoding))
    assert load(tmp_path / "c.json").margins == load(kept()).margins


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[: len(text) // 2], "truncated or not JSON"),
        (lambda text: "", "truncated or not JSON"),
        (lambda text: "[" * 100_000, "truncated or not JSON"),
        (lambda text: "[1]", "expected a JSON object"),
        (lambda text: text + " " * files.MAX_BYTES, "larger than the limit"),
        (lambda text: text.replace('"version": 1', '"version": 99'), "version 99.*Upgrade"),
        (lambda text: text.replace('"horizon": 10', '"horizon": 11'), "edited or damaged"),
        (lambda text: text.replace('"horizon": 10', '"horizon": 1000000'), "from 1 to 1000"),
        (lambda text: text.replace("-", "", 1), "edited or damaged"),
        (lambda text: text.replace('"reachable"', '"magic"'), "method: expected one of"),
    ],
)
def test_a_damaged_file_gets_a_clear_error(tmp_path, damage, message):
    (tmp_path / "c.json").write_text(damage(kept().read_text()))
    with pytest.raises(rp.CertificateError, match=f"c.json.*{message}"):
        load(tmp_path / "c.json")


@pytest.mark.parametrize("factor", [-1.0, 0.0, np.nan, 1e-3])
@pytest.mark.parametrize("name", ["terminal_metric", "terminal_region", "observer_gain"])
def test_the_proof_and_not_the_checksum_guards_safety(tmp_path, name, factor):
    system = double_integrator()
    stored = proof_of(rp.synthesize(system)).stored
    is_a_metric = name == "terminal_metric" and abs(factor) > 0
    factor = np.array([factor, 1.0]) if is_a_metric else factor
    forged = stored._replace(arrays=stored.arrays | {name: factor * stored.arrays[name]})
    files.write_design(tmp_path / "c.json", forged)
    if is_a_metric:
        # Any metric serves, since what a miss in it can add is proved anew.
        Loop(rp.Certificate.load(tmp_path / "c.json", system)).run("wall", 60)
        return
    with pytest.raises(rp.CertificateError, match="does not hold for this system"):
        rp.Certificate.load(tmp_path / "c.json", system)


@pytest.mark.parametrize("method", METHODS)
def test_a_file_is_checked_against_the_system(method):
    spring = system_of(SPRING)
    for changes, message in [
        ({"measurement_noise": [1.0]}, "overflows|margins that its noise needs"),
        (
            {"dynamics": lambda x, u: spring.dynamics(x, -u)},
            "do not make errors decay|does not contract",
        ),
        ({"output": lambda x: x, "measurement_noise": [0, 0]}, "expected shape"),
    ]:
        with pytest.raises(rp.CertificateError, match=message):
            rp.Certificate.load(kept(method), dataclasses.replace(spring, **changes))
    noisier = rp.Certificate.load(
        kept(method), dataclasses.replace(spring, measurement_noise=[0.015])
    )
    assert noisier.margins["position"] > 1.1 * load(kept(method)).margins["position"]


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(rp.CertificateError, match=r"absent\.json"):
        load(tmp_path / "absent.json")


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    def disk_full(descriptor):
        raise OSError(28, "No space left on device")

    (path := tmp_path / "c.json").write_text("old")
    certificate = spring_certificate()
    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(OSError, match=r"No space.*c\.json"):
        certificate.save(path)
    assert (path.read_text(), os.listdir(tmp_path)) == ("old", ["c.json"])


def synthesize_afresh():
    return _synthesize.__wrapped__(double_integrator(), cache.Request("auto", None, False))[0]


def test_the_cache_spares_the_search_and_heals(tmp_path, monkeypatch):
    monkeypatch.setenv("RPOFSF_CACHE_DIR", str(tmp_path))
    margins = synthesize_afresh().margins
    (entry,) = tmp_path.glob("*.json")
    entry.write_bytes(b"\x00\xff broken")
    assert synthesize_afresh().margins == margins
    monkeypatch.setattr(search, "search", lambda *arguments: pytest.fail("searched again"))
    assert synthesize_afresh().margins == margins


def test_a_cache_that_cannot_be_written_does_no_harm(tmp_path, monkeypatch):
    # No one can make a folder under a file, while root ignores permissions.
    (tmp_path / "file").touch()
    monkeypatch.setenv("RPOFSF_CACHE_DIR", str(tmp_path / "file" / "cache"))
    assert synthesize_afresh().method == "reachable"


def test_two_processes_may_fill_the_cache_at_once(tmp_path):
    code = "import rpofsf_gym as rp; print(rp.synthesize(rp.envs.MassSpringDamperEnv().system))"
    environment = fresh_cache(tmp_path)
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        runs = list(pool.map(lambda _: python("-c", code, cwd=tmp_path, env=environment), "ab"))
    (entry,) = tmp_path.glob("*.json")
    assert runs[0].stdout == runs[1].stdout == f"{load(entry)}\n"


def forged(path, folder, **factors):
    stored = files.read_design(path)
    arrays = {name: factors.get(name, 1.0) * array for name, array in stored.arrays.items()}
    files.write_design(folder / "c.json", stored._replace(arrays=arrays))
    return folder / "c.json"


def test_a_metric_whose_squares_underflow_is_refused(tmp_path):
    path = forged(kept("lyapunov"), tmp_path, feedback_metric=2e-154, observer_metric=2e-154)
    with pytest.raises(rp.CertificateError, match="out of scale"):
        load(path)


@pytest.mark.parametrize(
    ("path", "system"),
    [
        (kept("lyapunov"), lambda: system_of(SPRING)),
        (kept("local", 3), lambda: system_of(SPRING)),
        (kept("budget", 4), lambda: system_of(SPRING)),
        slow(kept("orbit", 3), lambda: rp.System(**vehicles.unicycle())),
    ],
)
def test_a_file_with_any_array_out_of_scale_is_refused_or_safe(tmp_path, path, system):
    verdicts = set()
    for name in files.read_design(path).arrays:
        for factor in (-1.0, 1e-160, 1e-50, 1e60):
            try:
                certificate = rp.Certificate.load(
                    forged(path, tmp_path, **{name: factor}), system()
                )
                loop = Loop(certificate)
            except (rp.CertificateError, rp.UncertifiableStartError):
                verdicts.add("refused")
            else:
                loop.run("wall", 15)
                verdicts.add("safe")
    assert verdicts == {"refused", "safe"}


@pytest.mark.parametrize("factor", [1e-99, 1e90])
def test_gain_weights_that_give_no_gains_are_left_aside(tmp_path, factor):
    path = forged(kept("local", 3), tmp_path, gain_weights=np.resize([factor, 1 / factor], 6))
    Loop(load(path)).run("wall", 15)
