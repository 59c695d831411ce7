from pathlib import Path

from tvf.device.export_c import build_line, pipewire_configuration, wrapper


def test_ladspa():
    assert '"left_mono"' in wrapper("left") and build_line("left") in wrapper("left")

    assert 'tvf_files/left_ladspa.so"' in pipewire_configuration(Path("tvf_files"), "left")
