"""Finding a file's tags, covers, chapters, picture and sound tracks, and what a copy of it lacks.

FFmpeg reads the tags of every format under common names, which is what a change of format needs. It drops
whatever has no common name, so we also keep the file's own bytes, for an output of the same kind.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from tvf.errors import TvfError
from tvf.files import signals_held
from tvf.media import ogg
from tvf.media.chunks import (
    AIFF,
    WAV,
    Chunk,
    Family,
    family_of,
    header,
    mended,
    read_chunks,
    wav_format,
    without_id3,
)
from tvf.media.formats import Report
from tvf.media.framing import Excerpt, after_id3
from tvf.media.reading import open_bytes


class Cover(NamedTuple):
    data: bytes
    mime: str
    width: int
    height: int
    kind: str = ""  # FFmpeg's words for it, such as "Cover (front)"
    title: str = ""


class Chapter(NamedTuple):
    start_s: float
    end_s: float
    title: str


class SoundTrack(NamedTuple):
    codec: str
    bit_rate: int | None  # if it is lossy


@dataclass
class Extras:
    """All that is in a file but samples."""

    tags: dict[str, str] = field(default_factory=dict)
    covers: list[Cover] = field(default_factory=list)
    chapters: list[Chapter] = field(default_factory=list)
    tracks: list[SoundTrack] = field(default_factory=list)
    picture: bool = False
    aspect: float = 1.0  # of the picture's pixels
    subtitles: int = 0
    container: str = ""  # FFmpeg's name for it
    length_s: float | None = None  # an estimate
    family: Family | None = None
    chunks: list[Chunk] = field(default_factory=list)  # of that family
    id3: bytes = b""
    comments: list[bytes] = field(default_factory=list)  # of FLAC or Ogg
    flac_blocks: list[Chunk] = field(default_factory=list)  # each named by its type's byte


# Some chunks and tags describe the old encoding, and would be false of the new one.
OF_THE_ENCODING = {b"fmt ", b"fact", b"ds64", b"COMM", b"FVER", b"desc", b"kuki", b"pakt", b"chan", b"CHAN"}
OF_THE_ENCODING |= {b"PEAK", b"peak", b"levl", b"MD5 ", b"ovvw", b"JUNK", b"junk", b"FLLR", b"PAD ", b"free"}
TECHNICAL = re.compile(
    "encoder(_options)?|software|major_brand|minor_version|compatible_brands|handler_name|vendor_id|duration.*"
    "|itunsmpb|encoding params|tlen|bps.*|number_of_.*|_statistics_.*|id3v2_priv.*|denoised_by"
    "|waveformatextensible_channel_mask|wm/encodingsettings|wmfsdk.*|isvbr|deviceconformancetemplate",
    re.IGNORECASE,
)


def meaningful(tags: dict[str, str]) -> dict[str, str]:
    """The tags that are about the recording, and not about how it was stored."""
    unknown = ("language", "und")
    return {
        key: value
        for key, value in tags.items()
        if value and not TECHNICAL.fullmatch(key) and (key, value) != unknown
    }


def flac_blocks(file: Excerpt) -> Iterator[Chunk]:
    """The blocks before the sound of a FLAC file."""
    position = after_id3(file) + 4
    while file.at(after_id3(file), 4) == b"fLaC" and len(head := file.at(position, 4)) == 4:
        yield Chunk(bytes([head[0] & 0x7F]), file.at(position + 4, size := int.from_bytes(head[1:])))
        position = file.size if head[0] & 0x80 else position + 4 + size


def _comments(block: bytes) -> list[bytes]:
    """The entries of a Vorbis comment block, each NAME=value."""
    position, entries = 8 + int.from_bytes(block[:4], "little"), []
    for _ in range(min(int.from_bytes(block[position - 4 : position], "little"), len(block) // 4)):
        size = int.from_bytes(block[position : position + 4], "little")
        entries.append(block[position + 4 : position + 4 + size])
        position += 4 + size
    return [entry for entry in entries if not TECHNICAL.fullmatch(entry.partition(b"=")[0].decode("latin-1"))]


def _add_ape_tag(extras: Extras, file: Excerpt) -> None:
    """An APEv2 tag lies at the end of a file, or just before an ID3v1 tag there. FFmpeg passes over the one in
    an MP3 file.
    """
    end = max(file.size - 128 * (file.at(max(file.size - 128, 0), 3) == b"TAG"), 32)
    footer = file.at(end - 32, 32)
    size = min(int.from_bytes(footer[12:16], "little"), end) if footer.startswith(b"APETAGEX") else 0
    items, position = file.at(end - size, size), 0
    while item := re.compile(rb"(....)(.)\0\0\0([ -~]+)\0", re.DOTALL).match(items, position):
        position, key = item.end() + int.from_bytes(item[1], "little"), item[3].decode().lower()
        value = items[item.end() : position]
        if not item[2][0] & 2:  # text
            tag = {key.replace("year", "date"): value.decode(errors="replace").replace("\0", ";")}
            extras.tags = meaningful(tag) | extras.tags
        elif key.startswith("cover art") and not extras.covers:
            image = value.partition(b"\0")[2]
            extras.covers.append(Cover(image, "image/png" if image[1:4] == b"PNG" else "image/jpeg", 0, 0))


APPLICATION, COMMENTS, CUE_SHEET, PICTURE = b"\2", b"\4", b"\5", b"\6"


def _native(file: Excerpt) -> Extras:
    if family := family_of(file.at(0, 40)):
        chunks = read_chunks(file, family)
        chunks = [
            chunk for chunk in chunks if chunk.name not in OF_THE_ENCODING and chunk.body[:4] != b"tvf:"
        ]
        id3 = next((chunk.body for chunk in chunks if chunk.name.lower() == b"id3 "), b"")
        return Extras(family=family, chunks=chunks, id3=id3)
    if file.at(0, 4) == b"OggS":
        headers = b"".join(ogg.header_packets(file)[1:2])
        start = re.match(b"\x03vorbis|OpusTags", headers)
        return Extras(comments=_comments(headers[start.end() :]) if start else [])
    blocks = list(flac_blocks(file))
    kept = [block for block in blocks if block.name in (APPLICATION, CUE_SHEET)]
    return Extras(
        id3=file.at(0, after_id3(file)), comments=_comments(dict(blocks).get(COMMENTS, b"")), flac_blocks=kept
    )


# Many containers do not state a bit rate, and that of a bare AAC stream is a guess. We measure it on the
# first minutes.
MEASURED_PACKETS = 10_000
SILENT_BYTES = 12  # packets this small are a muted microphone, and say nothing of what speech was given


def _bit_rate(track: Any, file: Excerpt) -> int | None:
    import av

    from tvf.media.decoding import MP4, codec_of, open_media, packets_of

    if track.bit_rate and (track.container.format.name == MP4 or codec_of(track) not in ("aac", "mp3")):
        return track.bit_rate
    bits, seconds = 0, 0.0
    with open_media(file) as container:
        packets = (
            packet
            for packet in packets_of(container, Report(salvage=True))
            if packet.stream.index == track.index
        )
        for packet in islice((packet for packet in packets if packet.size > SILENT_BYTES), MEASURED_PACKETS):
            with suppress(av.FFmpegError):
                seconds += sum(frame.samples / frame.rate for frame in packet.decode())
                bits += 8 * packet.size
    return round(bits / seconds) if seconds else track.bit_rate


def is_cover(stream: Any) -> bool:
    """Whether a stream is one attached picture."""
    return stream.type == "video" and bool(stream.disposition & type(stream.disposition).attached_pic)


def _covers(container: Any) -> Iterator[Cover]:
    for packet in islice(container.demux(), sum(map(is_cover, container.streams))):  # they come first
        if is_cover(stream := packet.stream) and stream.codec_context and packet.size:
            mime = "image/" + stream.codec_context.name.replace("mjpeg", "jpeg")
            words = (stream.metadata.get("comment", ""), stream.metadata.get("title", ""))
            yield Cover(bytes(packet), mime, stream.width, stream.height, *words)


def _chapters(container: Any) -> Iterator[Chapter]:
    for chapter in container.chapters():
        start_s, end_s = (float(chapter[edge] * chapter["time_base"]) for edge in ("start", "end"))
        yield Chapter(start_s, max(start_s, end_s), chapter["metadata"].get("title", ""))


def _survey(extras: Extras, file: Excerpt, measure: bool) -> None:
    from tvf.media.decoding import codec_of, open_media, sound_tracks, subtype_of

    with open_media(file) as container:
        tracks, kind = sound_tracks(container), container.format.name
        tags = container.metadata | (tracks[0].metadata if kind == "ogg" and tracks else {})
        tags = {key: value for key, value in tags.items() if kind != "flv" or key.lower() in FLV_TAGS}
        extras.tags = {
            key.lower() if key.isupper() else key: value for key, value in meaningful(tags).items()
        }
        pictures = [stream for stream in container.streams.video if not is_cover(stream)]
        extras.picture, extras.aspect = (
            bool(pictures),
            float(pictures and pictures[0].sample_aspect_ratio or 1),
        )
        extras.container, extras.subtitles = kind, len(container.streams.subtitles)
        extras.length_s = container.duration and container.duration / 1e6
        extras.chapters, extras.covers = list(_chapters(container)), list(_covers(container))
        for track in tracks:
            lossy = (
                measure
                and subtype_of(track) in ("LOSSY", "OPUS", "VORBIS")
                and not codec_of(track).startswith(("pcm", "adpcm"))
            )
            extras.tracks.append(SoundTrack(codec_of(track), _bit_rate(track, file) if lossy else None))


def _add_stray_id3(extras: Extras, tag: bytes, file: Excerpt) -> None:
    """FFmpeg does not look for an ID3 tag in front of WAV or Ogg. It reads the same tag as a chunk of an empty
    WAV file.
    """
    chunks, stray = [wav_format("PCM_16", 8000, 1, ()), Chunk(b"id3 ", tag)], Extras()
    with suppress(TvfError):
        _survey(stray, Excerpt(file, 0, 0, header(WAV, b"RIFF....WAVE", chunks, 2) + bytes(2)), False)
    extras.tags, extras.covers = stray.tags | extras.tags, extras.covers or stray.covers
    if extras.family in (WAV, AIFF) and not extras.id3:
        extras.chunks.append(Chunk(b"ID3 ", tag))


def _bare_codec(file: Excerpt, native: Extras) -> str | None:
    """Most WAV and FLAC files hold nothing but their sound, and need no survey."""
    if native.chunks or native.id3 or native.comments or native.flac_blocks:
        return None
    if native.family and re.search(rb"fmt .{4}[\1\3\xfe]|AIFFCOMM", file.at(0, 128), re.DOTALL):
        return "pcm"
    return "flac" if file.at(0, 4) == b"fLaC" and PICTURE not in dict(flac_blocks(file)) else None


FLV_TAGS = ("title", "artist", "album", "date", "comment", "copyright", "genre")  # the rest are its index


@signals_held()
def read_extras(path: Path, measure: bool = True) -> Extras:
    """What a file holds. `measure` also finds the bit rates."""
    with open_bytes(path) as whole:
        file = mended(bare := without_id3(whole), Report(salvage=True))
        if codec := _bare_codec(file, extras := _native(file)):
            extras.tracks.append(SoundTrack(codec, None))
        else:
            import av

            with suppress(TvfError, av.FFmpegError):  # libsndfile reads a few formats that FFmpeg does not
                _survey(extras, file, measure)
        _add_ape_tag(extras, whole)
        if bare is not whole:
            _add_stray_id3(extras, whole.at(0, bare.start), whole)
    return extras


# A table of what each format can hold would go out of date. We read the output back instead.
UNDERSTOOD = {b"LIST", b"bext", b"cue ", b"id3 ", b"ID3 ", b"info", b"NAME", b"AUTH", b"ANNO", b"(c) "}


def lost_tags(before: Extras, after: Extras) -> dict[str, str]:
    """The tags that are in one file and, under whatever name, not in the other."""
    keys = {key.lower() for key in after.tags}
    renamed = {value for key, value in after.tags.items() if key not in before.tags}
    return {
        key: value for key, value in before.tags.items() if key.lower() not in keys and value not in renamed
    }


def lost_extras(before: Extras, after: Extras) -> list[str]:
    """What one file has and the other lacks, in words."""
    missing = lost_tags(before, after)
    tags = [key for key in missing if key != "time_reference"]
    chunks = {chunk.name for chunk in before.chunks} - {chunk.name for chunk in after.chunks} - UNDERSTOOD
    lost = {
        "the picture": before.picture and not after.picture,
        "the picture's aspect ratio": after.picture and abs(before.aspect / after.aspect - 1) > 0.01,
        "the subtitles": before.subtitles > after.subtitles,
        "any sound track but the first": len(before.tracks) > max(len(after.tracks), 1),
        "the cover art": len(before.covers) > len(after.covers),
        "the chapters": len(before.chapters) > len(after.chapters),
        "the broadcast time stamp": "time_reference" in missing,
        f"the tags ({', '.join(tags)})": tags,
        f"the chunks ({', '.join(sorted(name[:4].decode('latin-1').strip() for name in chunks))})": chunks,
    }
    return [words for words, gone in lost.items() if gone]
