import pytest

from geminet.daemon.addresses import Address
from geminet.daemon.settings import load_settings
from geminet.errors import InputError
from geminet.planning.hedging import DEFAULT_STRENGTH


def test_by_default_only_loopback_and_no_openflow():
    settings = load_settings({}, {})
    assert settings.rest.is_loopback and settings.grpc.is_loopback
    assert settings.openflow is None


def test_flags_beat_the_environment_which_beats_the_file(tmp_path):
    file = tmp_path / "geminet.toml"
    file.write_text(
        'format_version = 1\ngap = 0.1\ntime_limit = 1\npaths_per_pair = 2\nstate_dir = "state"\n'
        'default_capacity = "10Gbps"\nopenflow = ":6653"\n'
    )
    environment = {
        "GEMINET_CONFIG": str(file),
        "GEMINET_GAP": "0.2",
        "GEMINET_TIME_LIMIT": "2",
        "GEMINET_PATHS_PER_PAIR": "",
        "GEMINET_OPENFLOW": "off",
    }
    settings = load_settings({"gap": "0", "time_limit": None}, environment)
    assert (settings.solve_options.gap, settings.solve_options.time_limit_seconds) == (0, 2)
    assert (settings.paths_per_pair, settings.default_capacity, settings.openflow) == (
        2,
        1e10,
        None,
    )
    assert settings.state_dir == tmp_path / "state"


@pytest.mark.parametrize(
    ("value", "strength"), [("true", DEFAULT_STRENGTH), ('"off"', 0), ("false", 0), ("0.5", 0.5)]
)
def test_robust_is_a_switch_or_a_strength(tmp_path, value, strength):
    (tmp_path / "geminet.toml").write_text(f"robust = {value}")
    assert load_settings({"config": tmp_path / "geminet.toml"}, {}).robust == strength


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("state-dir = 'x'", "unknown setting 'state-dir'; did you mean state_dir"),
        ("[solver]\ngap = 1", "unknown setting 'solver'"),
        ("format_version = 2", "format_version"),
        ("gap = nan", "gap: must be a finite number"),
        ("model = true", "model: must be text"),
        ("paths_per_pair = 2.5", "paths_per_pair: must be a whole number"),
        ("gap =", "is not TOML"),
    ],
)
def test_a_faulty_file_is_named(tmp_path, text, words):
    (tmp_path / "bad.toml").write_text(text)
    with pytest.raises(InputError, match=f"bad.toml: {words}"):
        load_settings({"config": str(tmp_path / "bad.toml")}, {})


def test_a_faulty_value_is_named_as_it_was_given():
    with pytest.raises(InputError, match=r"^--log-level: "):
        load_settings({"log_level": "loud"}, {})
    with pytest.raises(InputError, match=r"^GEMINET_DEVICE: "):
        load_settings({}, {"GEMINET_DEVICE": "tpu"})
    with pytest.raises(InputError, match=r"^--state-dir: "):
        load_settings({"state_dir": ""}, {})


@pytest.mark.parametrize(
    ("text", "spelled"),
    [("8080", "127.0.0.1:8080"), (":0", "127.0.0.1:0"), ("[::1]:80", "[::1]:80")],
)
def test_addresses(text, spelled):
    assert str(Address.parse(text)) == spelled


@pytest.mark.parametrize("text", ["localhost", "localhost:", "::1", "a:65536", "a:-1", ""])
def test_faulty_addresses(text):
    with pytest.raises(InputError):
        Address.parse(text)
