import pytest

from lossbook.config import Config, load_config, parse_config
from lossbook.errors import ConfigError


def test_one_error_names_every_problem_and_the_likely_key():
    with pytest.raises(ConfigError) as error:
        parse_config(
            {"curve": {}, "curves": {"additiv": True, "start": "June"}, "assumptions": {"lgd": 45}}
        )
    for part in (
        "Did you mean curves?",
        "Did you mean additive?",
        "YYYY-MM",
        "assumptions.lgd = 45",
    ):
        assert part in str(error.value)


@pytest.mark.parametrize("name", ["base", "Base", "a/b", "a|b", ".."])
def test_a_stress_case_needs_a_usable_name(name):
    with pytest.raises(ConfigError, match="stress"):
        parse_config({"stress": {name: {}}})


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_config_reads_the_same_however_it_was_saved(tmp_path, encoding):
    path = tmp_path / "lossbook.toml"
    path.write_bytes(
        '# £\r\n[curves]\r\nbands = ["région"]\r\nend = 2020-03-31\r\n'.encode(encoding)
    )
    assert load_config(path) == parse_config({"curves": {"bands": ["région"], "end": "2020-03"}})


def test_a_missing_or_broken_file_is_named(tmp_path):
    path = tmp_path / "lossbook.toml"
    with pytest.raises(ConfigError, match=r"lossbook\.toml"):
        load_config(path)
    path.write_text("[curves]\nadditive = yes\n")
    with pytest.raises(ConfigError, match="line 2"):
        load_config(path)


def test_a_stored_config_comes_back_whole(demo_tape):
    for config in (Config(), load_config(demo_tape / "lossbook.toml")):
        assert parse_config(config.model_dump(mode="json", by_alias=True)) == config
