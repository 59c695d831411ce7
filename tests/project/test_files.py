import pytest

from tvf.errors import TvfError
from tvf.files import MAX_TEXT_BYTES, UNFINISHED, atomic, read_text, write_text


def test_an_interrupted_write_leaves_the_old_file_and_nothing_else(tmp_path):
    write_text(path := tmp_path / "note", "old")
    with pytest.raises(KeyboardInterrupt), atomic(path) as temporary:
        temporary.write_bytes(b"half of the new")
        raise KeyboardInterrupt
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"old"] and not UNFINISHED


def test_a_written_file_has_the_usual_permissions(tmp_path):
    (tmp_path / "plain").write_bytes(b"")
    write_text(tmp_path / "ours", "")
    assert (tmp_path / "ours").stat().st_mode == (tmp_path / "plain").stat().st_mode


def test_a_folder_is_not_replaced(tmp_path):
    with pytest.raises(TvfError, match="is a folder"):
        write_text(tmp_path, "")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
def test_text_is_decoded_and_made_plain(tmp_path, encoding):
    (tmp_path / "text").write_bytes("250,20\r\n500,−5".encode(encoding))
    assert read_text(tmp_path / "text") == "250,20\n500,-5"


@pytest.mark.parametrize(
    ("text", "encoding"), [("a\n−5", "utf-8"), ("左耳,20", "utf-8"), ("Hörverlust,20", "cp1252")]
)
def test_valid_utf8_is_never_taken_for_a_code_page(tmp_path, text, encoding):
    (tmp_path / "text").write_bytes(text.encode(encoding))
    assert read_text(tmp_path / "text") == text.replace("−", "-")


def test_text_past_the_limit_is_refused(tmp_path):
    (tmp_path / "text").write_bytes(b"1" * (MAX_TEXT_BYTES + 1))
    with pytest.raises(TvfError, match="the limit is 1 MB"):
        read_text(tmp_path / "text")
