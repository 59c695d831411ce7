"""Tags, covers and chapters, as the bytes that each family of formats expects.

libsndfile writes only a few text tags, FFmpeg cannot put a cover in an Ogg file, and the usual tagging
libraries are under the GPL or need a compiler. Writing is the easy half of their work, so it is done here.
Each function takes `Extras` and returns bytes.
"""

import base64
import re
import struct
from collections.abc import Iterator

from tvf.media.chunks import AIFF, CAF, WAV, Chunk, Family
from tvf.media.metadata import Cover, Extras
from tvf.media.own_output import BLANK

COVER_KINDS = {"Other": 0, "Cover (back)": 4, "Leaflet page": 5, "Artist/performer": 8}
FRONT_COVER = 3


def _text(value: str) -> bytes:
    return value.encode(errors="replace")


def flac_picture(cover: Cover) -> bytes:
    """A cover, as FLAC stores it and as Ogg does in base 64."""
    mime, title, data = (
        struct.pack(">I", len(part)) + part for part in (_text(cover.mime), _text(cover.title), cover.data)
    )
    shape = struct.pack(">4I", cover.width, cover.height, 24, 0)
    return struct.pack(">I", COVER_KINDS.get(cover.kind, FRONT_COVER)) + mime + title + shape + data


VORBIS_NAMES = {"track": "TRACKNUMBER", "disc": "DISCNUMBER", "album_artist": "ALBUMARTIST"}


def _new_comments(extras: Extras) -> Iterator[str]:
    for key, value in extras.tags.items():
        yield f"{VORBIS_NAMES.get(key, re.sub('[^ -<>-}]', '_', key).upper())}={value}"
    for number, chapter in enumerate(extras.chapters):
        minutes, ms = divmod(round(1000 * chapter.start_s), 60_000)
        yield f"CHAPTER{number:03}={minutes // 60:02}:{minutes % 60:02}:{ms / 1000:06.3f}"
        yield f"CHAPTER{number:03}NAME={chapter.title}"


def vorbis_comments(extras: Extras, covers: bool, mask: int = 0) -> bytes:
    """A comment block, with the covers in it or not, and a channel mask if FLAC needs one."""
    picture = b"METADATA_BLOCK_PICTURE="
    entries = [entry for entry in extras.comments if not entry.upper().startswith(picture)]
    entries = entries or [_text(entry) for entry in _new_comments(extras)]
    entries += [picture + base64.b64encode(flac_picture(cover)) for cover in extras.covers if covers]
    entries += [b"WAVEFORMATEXTENSIBLE_CHANNEL_MASK=0x%04X" % mask] if mask else []
    vendor, *sized = (struct.pack("<I", len(entry)) + entry for entry in (BLANK, *entries))
    return vendor + struct.pack("<I", len(sized)) + b"".join(sized)


# A new tag is of version 2.3, which more players read than 2.4.
ID3_NAMES = {
    "title": b"TIT2", "artist": b"TPE1", "album": b"TALB", "album_artist": b"TPE2", "composer": b"TCOM",
    "genre": b"TCON", "track": b"TRCK", "disc": b"TPOS", "copyright": b"TCOP", "publisher": b"TPUB",
    "encoded_by": b"TENC", "language": b"TLAN", "performer": b"TPE3", "grouping": b"TIT1",
}  # fmt: skip
UTF16 = b"\1"


def _wide(*values: str) -> bytes:
    return b"\0\0".join(value.encode("utf-16", errors="replace") for value in values)


def _frame(name: bytes, body: bytes) -> bytes:
    return name + struct.pack(">IH", len(body), 0) + body


def _text_frame(key: str, value: str) -> bytes:
    if key == "comment" or key.startswith("lyrics"):
        return _frame(b"COMM" if key == "comment" else b"USLT", UTF16 + b"XXX" + _wide("", value))
    if key == "date":
        return _frame(b"TYER" if re.fullmatch(r"\d{4}", value) else b"TDRC", UTF16 + _wide(value))
    if key in ID3_NAMES:
        return _frame(ID3_NAMES[key], UTF16 + _wide(value))
    return _frame(b"TXXX", UTF16 + _wide(key, value))


def _new_frames(extras: Extras) -> Iterator[bytes]:
    yield from (_text_frame(key, value) for key, value in extras.tags.items())
    for cover in extras.covers:
        kind = bytes([0, COVER_KINDS.get(cover.kind, FRONT_COVER)])
        yield _frame(b"APIC", UTF16 + _text(cover.mime) + kind + _wide(cover.title) + b"\0\0" + cover.data)
    names = [b"ch%d\0" % number for number in range(len(extras.chapters))]
    if names:
        yield _frame(b"CTOC", b"toc\0\3" + bytes([len(names[:255])]) + b"".join(names[:255]))
    for name, chapter in zip(names, extras.chapters):
        times = struct.pack(
            ">IIii", round(1000 * max(chapter.start_s, 0)), round(1000 * chapter.end_s), -1, -1
        )
        yield _frame(b"CHAP", name + times + _text_frame("title", chapter.title))


def _old_frames(tag: bytes) -> list[bytes] | None:
    """The frames of a tag, unless it is laid out in one of the rarer ways.

    An old tag is kept frame by frame, but for our own seal and for iTunes' note of the old encoder's delay.
    """
    if tag[3:6] not in (b"\3\0\0", b"\4\0\0"):
        return None
    position, frames, bits = 10, [], 8 if tag[3] == 3 else 7
    while re.fullmatch(b"[A-Z0-9]{4}", tag[position : position + 4]):
        size = sum(byte << bits * i for i, byte in enumerate(tag[position + 4 : position + 8][::-1]))
        frames.append(tag[position : position + 10 + size])
        position += 10 + size
    stale = (b"iTunSMPB", b"PRIVtvftvf:")
    kept = [
        frame
        for frame in frames
        if not any(word in frame[:4] + frame[10:64].replace(b"\0", b"") for word in stale)
    ]
    return None if tag[position:].strip(b"\0") or position > len(tag) else kept


def id3(extras: Extras, sealed: bool = True) -> bytes:
    """An ID3v2 tag."""
    old = _old_frames(extras.id3)
    body = _frame(b"PRIV", b"tvf\0" + BLANK) * sealed + b"".join(old or _new_frames(extras))
    size = bytes(len(body) >> shift & 0x7F for shift in (21, 14, 7, 0))
    return (extras.id3[:6] if old else b"ID3\3\0\0") + size + body


def _broadcast(tags: dict[str, str]) -> Chunk:
    """A broadcast WAV file holds the time of its first sample, by which an editor places it against the picture."""
    widths = {"comment": 256, "encoded_by": 32, "originator_reference": 32, "date": 10, "creation_time": 8}
    fields = tags | {"creation_time": tags.get("creation_time", "").rpartition("T")[2]}
    texts = b"".join(_text(fields.get(key, ""))[:width].ljust(width, b"\0") for key, width in widths.items())
    stamp = struct.pack("<QH", int(tags["time_reference"]), 1)
    return Chunk(b"bext", texts + stamp + bytes(254) + _text(tags.get("coding_history", "")))


INFO_NAMES = {
    "title": b"INAM", "artist": b"IART", "album": b"IPRD", "date": b"ICRD", "comment": b"ICMT",
    "copyright": b"ICOP", "genre": b"IGNR", "track": b"ITRK", "language": b"ILNG", "encoded_by": b"ITCH",
}  # fmt: skip


def _wav_chunks(extras: Extras, rate: int) -> Iterator[Chunk]:
    if re.fullmatch("[0-9]{1,19}", extras.tags.get("time_reference", "")):
        yield _broadcast(extras.tags)
    if info := [
        Chunk(name, _text(extras.tags[key]) + b"\0") for key, name in INFO_NAMES.items() if key in extras.tags
    ]:
        yield Chunk(b"LIST", b"INFO" + WAV.packed(info))
    points, labels = b"", []
    for number, chapter in enumerate(extras.chapters, 1):
        sample = min(max(round(chapter.start_s * rate), 0), 2**32 - 1)
        points += struct.pack("<II4sIII", number, sample, b"data", 0, 0, sample)
        labels.append(Chunk(b"labl", struct.pack("<I", number) + _text(chapter.title) + b"\0"))
    if labels:
        yield Chunk(b"cue ", struct.pack("<I", len(labels)) + points)
        yield Chunk(b"LIST", b"adtl" + WAV.packed(labels))


AIFF_NAMES = {"title": b"NAME", "artist": b"AUTH", "copyright": b"(c) ", "comment": b"ANNO"}


def tag_chunks(extras: Extras, family: Family, rate: int) -> list[Chunk]:
    """The chunks that hold `extras` in a file of this family."""
    if family is extras.family:
        return extras.chunks
    if family is WAV:
        return list(_wav_chunks(extras, rate))
    if family is AIFF and (extras.tags or extras.covers or extras.chapters):
        texts = [
            Chunk(name, _text(extras.tags[key])) for key, name in AIFF_NAMES.items() if key in extras.tags
        ]
        return [*texts, Chunk(b"ID3 ", id3(extras, sealed=False))]
    if family is CAF and extras.tags:
        pairs = b"".join(_text(f"{key}\0{value}\0") for key, value in extras.tags.items())
        return [Chunk(b"info", struct.pack(">I", len(extras.tags)) + pairs)]
    return []


def box(name: bytes, body: bytes) -> bytes:
    """An MP4 box.

    FFmpeg writes the tags that iTunes has names for. Covers and tags of any other name go in the same list.
    """
    return struct.pack(">I", 8 + len(body)) + name + body


MP4_PICTURES = {"image/jpeg": 13, "image/png": 14, "image/bmp": 27}


def mp4_items(tags: dict[str, str], covers: list[Cover]) -> bytes:
    """Items for the list of tags in an MP4 file."""

    def data(kind: int, value: bytes) -> bytes:
        return box(b"data", struct.pack(">II", kind, 0) + value)

    owner = box(b"mean", bytes(4) + b"com.apple.iTunes")
    items = [
        box(b"----", owner + box(b"name", bytes(4) + _text(key)) + data(1, _text(value)))
        for key, value in tags.items()
    ]
    pictures = b"".join(
        data(MP4_PICTURES[cover.mime], cover.data) for cover in covers if cover.mime in MP4_PICTURES
    )
    return b"".join(items) + (box(b"covr", pictures) if pictures else b"")


def with_items(
    boxes: bytes, items: bytes, path: tuple[bytes, ...] = (b"moov", b"udta", b"meta", b"ilst")
) -> bytes:
    """A run of boxes, with `items` added to the one at the end of `path`, if it is there.

    FFmpeg puts the index last, so the list can grow without moving any sound.
    """
    if not path:
        return boxes + items
    position = 0
    while (size := int.from_bytes(boxes[position : position + 4])) >= 8:
        if boxes[position + 4 : position + 8] == path[0]:
            inside = position + (12 if path[0] == b"meta" else 8)  # which has a version number first
            body = boxes[position + 8 : inside] + with_items(boxes[inside : position + size], items, path[1:])
            return boxes[:position] + box(path[0], body) + boxes[position + size :]
        position += size
    return boxes
