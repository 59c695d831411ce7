"""Tags, covers and chapters: finding them, writing them, and telling which a copy lacks.

FFmpeg reads the tags of every format under common names, which is what a change of format needs. It drops
whatever has no common name, so mutagen also loads the file's own tags, for an output of the same kind.
"""

import base64
import io
import re
import struct
from contextlib import suppress
from dataclasses import dataclass, field
from fractions import Fraction
from itertools import islice
from pathlib import Path
from typing import Any

import mutagen
from mutagen import MutagenError, apev2, flac, id3, mp4, oggopus, oggvorbis

from tvf.errors import TvfError
from tvf.media.containers import AIFF, WAV, Chunk, Excerpt, Family, family_of, mended, wav_format, without_id3
from tvf.media.formats import Report
from tvf.media.reading import open_bytes

# These describe the old encoding, and would be false of the new one. Earlier releases put a digest that starts
# with "tvf:" in a chunk, in a private ID3 frame or in the tag `denoised_by`.
OF_THE_ENCODING = {b"fmt ", b"fact", b"ds64", b"COMM", b"FVER", b"desc", b"kuki", b"pakt", b"chan", b"CHAN"}
OF_THE_ENCODING |= {b"PEAK", b"peak", b"levl", b"MD5 ", b"ovvw", b"JUNK", b"junk", b"FLLR", b"PAD ", b"free"}
TECHNICAL = re.compile(
    "(?i)encoder(_options)?|software|major_brand|minor_version|compatible_brands|handler_name|vendor_id|duration.*"
    "|itunsmpb|encoding params|tlen|bps.*|number_of_.*|_statistics_.*|id3v2_priv.*|denoised_by|isvbr|wmfsdk.*"
    "|waveformatextensible_channel_mask|metadata_block_picture|wm/encodingsettings|deviceconformancetemplate"
)
TAG_CHUNKS = {b"LIST", b"bext", b"cue ", b"id3 ", b"ID3 ", b"info", b"NAME", b"AUTH", b"ANNO", b"(c) "}
FLV_TAGS = ("title", "artist", "album", "date", "comment", "copyright", "genre")  # the rest are its index
COVER_TYPES = {"Other": 0, "Cover (back)": 4, "Leaflet page": 5, "Artist/performer": 8}  # by FFmpeg's names
MP4_COVERS = {"image/jpeg": 13, "image/png": 14, "image/bmp": 27}
VORBIS_NAMES = {"track": "TRACKNUMBER", "disc": "DISCNUMBER", "album_artist": "ALBUMARTIST"}
ID3_NAMES = {"title": "TIT2", "artist": "TPE1", "album": "TALB", "album_artist": "TPE2", "composer": "TCOM"}
ID3_NAMES |= {"genre": "TCON", "track": "TRCK", "disc": "TPOS", "copyright": "TCOP", "publisher": "TPUB"}
ID3_NAMES |= {"encoded_by": "TENC", "language": "TLAN", "performer": "TPE3", "grouping": "TIT1"}
# FFmpeg reads the fields of a broadcast WAV file under one name, and writes them under another.
BEXT_NAMES = {"comment": "description", "encoded_by": "originator"}
BEXT_NAMES |= {"date": "origination_date", "creation_time": "origination_time"}
UTF16 = id3.Encoding.UTF16
WITH_COMMENTS = [flac.FLAC, oggvorbis.OggVorbis, oggopus.OggOpus]
KEPT_BLOCKS = (2, 5)  # of FLAC: applications' data, and cue sheets


@dataclass
class Extras:
    """All that is in a file but samples."""

    tags: dict[str, str] = field(default_factory=dict)
    covers: list[flac.Picture] = field(default_factory=list)
    chapters: list[Any] = field(default_factory=list)  # as PyAV takes them, in milliseconds
    tracks: list[tuple[str, int | None]] = field(default_factory=list)  # codecs, and lossy ones' bit rates
    original: Excerpt | None = None  # the file, if its other streams are to be copied
    picture: bool = False
    aspect: float = 1.0  # of the picture's pixels
    subtitles: int = 0
    container: str = ""  # FFmpeg's name for it
    length_s: float = 0.0  # an estimate
    family: Family | None = None
    chunks: list[Chunk] = field(default_factory=list)  # of that family
    id3_tag: id3.ID3 | None = None
    comments: list[tuple[str, str]] = field(default_factory=list)  # of FLAC or Ogg
    flac_blocks: list[flac.MetadataBlock] = field(default_factory=list)


def meaningful(tags: dict[str, str]) -> dict[str, str]:
    """The tags that are about the recording, and not about how it was stored."""
    stated = (tag for tag in tags.items() if tag[1] and tag != ("language", "und"))
    return {key: value for key, value in stated if not TECHNICAL.fullmatch(key)}


def _cover(data: bytes, mime: str) -> flac.Picture:
    cover = flac.Picture()
    cover.data = data
    cover.mime = mime
    cover.type = id3.PictureType.COVER_FRONT
    return cover


def _survey(file: Excerpt, extras: Extras, measure: bool = False) -> None:
    """Add what FFmpeg finds, if it can open the file. A tag that is there already stays."""
    from tvf.media.decoding import av, bit_rate_of, codec_of, is_cover, open_media, sound_tracks

    with suppress(TvfError, av.FFmpegError), open_media(file) as container:
        tracks = sound_tracks(container)
        kind = extras.container = container.format.name
        tags = container.metadata | (tracks[0].metadata if kind == "ogg" and tracks else {})
        for key, value in meaningful(tags).items():
            if kind != "flv" or key.lower() in FLV_TAGS:
                extras.tags.setdefault(key.lower() if key.isupper() else key, value)
        if pictures := [stream for stream in container.streams.video if not is_cover(stream)]:
            extras.picture = True
            extras.aspect = float(pictures[0].sample_aspect_ratio or 1)
        extras.subtitles = len(container.streams.subtitles)
        extras.length_s = (container.duration or 0) / av.time_base
        for number, chapter in enumerate(container.chapters(), 1):
            tick_ms = 1000 * (chapter["time_base"] or 0)
            start, end = (max(round(ticks * tick_ms), 0) for ticks in (chapter["start"], chapter["end"]))
            times = {"start": start, "end": max(start, end), "time_base": Fraction(1, 1000)}
            extras.chapters.append({"id": number, **times, "metadata": {"title": ""} | chapter["metadata"]})
        for track in tracks:
            extras.tracks.append((codec_of(track), bit_rate_of(track, file) if measure else None))
        for packet in islice(container.demux(), sum(map(is_cover, container.streams))):  # which come first
            stream: Any = packet.stream
            if is_cover(stream) and stream.codec_context and packet.size:
                cover = _cover(bytes(packet), "image/" + stream.codec_context.name.replace("mjpeg", "jpeg"))
                cover.type = COVER_TYPES.get(stream.metadata.get("comment", ""), cover.type)
                cover.desc = stream.metadata.get("title", "")
                cover.width = stream.width
                cover.height = stream.height
                extras.covers.append(cover)


def _add_ape_tag(file: Excerpt, extras: Extras) -> None:
    """FFmpeg passes over the APEv2 tag of an MP3 file."""
    for name, value in apev2.APEv2(Excerpt(file)).items():
        key = name.lower().replace("year", "date")
        if value.kind == apev2.TEXT and key not in extras.tags and meaningful({key: str(value)}):
            extras.tags[key] = ";".join(value)
            if extras.id3_tag:
                extras.id3_tag.add(_id3_frame(key, extras.tags[key]))
        elif value.kind == apev2.BINARY and key.startswith("cover art") and not extras.covers:
            image = value.value.partition(b"\0")[2]
            extras.covers.append(_cover(image, "image/png" if image[1:4] == b"PNG" else "image/jpeg"))


def read_extras(path: Path, measure: bool = False) -> Extras:
    """What a file holds. `measure` also finds the bit rates."""
    with open_bytes(path) as whole:
        bare = without_id3(whole)
        file = mended(bare, Report(salvage=True))
        extras = Extras(family=family_of(file))
        chunks = extras.family.chunks(file) if extras.family else []
        extras.chunks = [each for each in chunks if each[0] not in OF_THE_ENCODING and each[1][:4] != b"tvf:"]
        id3_chunk = next((body for name, body in chunks if name.lower() == b"id3 "), b"")
        with suppress(MutagenError):
            holder = io.BytesIO(id3_chunk) if id3_chunk else Excerpt(whole)
            extras.id3_tag = id3.ID3(holder, translate=False, load_v1=False)
        native = None
        with suppress(MutagenError):
            native = mutagen.File(io.BufferedReader(Excerpt(file)), WITH_COMMENTS)
        if native is not None:
            extras.comments = [tag for tag in native.tags or [] if not TECHNICAL.fullmatch(tag[0])]
        if isinstance(native, flac.FLAC):
            extras.flac_blocks = [block for block in native.metadata_blocks if block.code in KEPT_BLOCKS]
        # Most WAV and FLAC files hold nothing but their sound, and need no survey.
        tagged = extras.chunks or extras.id3_tag or extras.comments
        if not tagged and extras.family and re.search(rb"(?s)fmt .{4}[\1\3\xfe]|AIFFCOMM", file.at(0, 128)):
            extras.tracks.append(("pcm", None))
        elif not tagged and isinstance(native, flac.FLAC) and not native.pictures:
            extras.tracks.append(("flac", None))
        else:
            _survey(file, extras, measure)
        if bare is not whole:  # FFmpeg misses an ID3 tag in front of WAV or Ogg, but reads it as a WAV chunk
            tag = (b"ID3 ", whole.at(0, bare.start))
            wav = WAV.header(b"RIFF....WAVE", [wav_format("PCM_16", 8000, 1, ()), tag], 2) + bytes(2)
            _survey(Excerpt(whole, 0, 0, wav), stray := Extras(extras.tags))
            extras.covers = extras.covers or stray.covers
            if extras.family in (WAV, AIFF) and not id3_chunk:
                extras.chunks.append(tag)
        with suppress(MutagenError):
            _add_ape_tag(whole, extras)
    return extras


def _id3_frame(key: str, value: str) -> id3.Frame:
    if key == "comment" or key.startswith("lyrics"):
        return (id3.COMM if key == "comment" else id3.USLT)(UTF16, lang="XXX", text=value)
    if key == "date" and re.match(r"\d{4}(-\d\d|$)", value):
        return (id3.TYER if len(value) == 4 else id3.TDRC)(UTF16, value)
    return id3.Frames[ID3_NAMES[key]](UTF16, value) if key in ID3_NAMES else id3.TXXX(UTF16, key, value)


def write_id3(file: Path | io.BytesIO, extras: Extras) -> None:
    """Put the input's own ID3 tag in front of a file, or a new one of version 2.3, which most players read."""
    tag = extras.id3_tag or id3.ID3()
    for key in [key for key in tag if "iTunSMPB" in key or key.startswith("PRIV:tvf:")]:
        del tag[key]  # the old encoder's delay, or the old digest
    version = 4 if tag and tag.version >= (2, 4) else 3
    if not tag:
        for key, value in extras.tags.items():
            tag.add(_id3_frame(key, value))
        names = [f"ch{number}" for number in range(len(extras.chapters))]
        for name, chapter in zip(names, extras.chapters):
            title = _id3_frame("title", chapter["metadata"]["title"])
            tag.add(id3.CHAP(name, chapter["start"], chapter["end"], sub_frames=[title]))
        if names:
            tag.add(id3.CTOC("toc", id3.CTOCFlags.TOP_LEVEL | id3.CTOCFlags.ORDERED, names[:255]))
    for number, cover in enumerate([] if tag.getall("APIC") else extras.covers):
        tag[f"APIC:{number}"] = id3.APIC(UTF16, cover.mime, cover.type, cover.desc, cover.data)
    if tag:
        tag.save(file, v2_version=version, v23_sep=None, padding=lambda _: 0)


def write_comments(path: Path, extras: Extras, mask: int = 0) -> None:
    """Tag a FLAC, Vorbis or Opus file. FLAC keeps an unusual channel `mask` among its tags."""
    comments = list(extras.comments)
    if not comments:
        for key, value in extras.tags.items():
            comments.append((VORBIS_NAMES.get(key, re.sub("[^ -<>-}]", "_", key).upper()), value))
        for number, chapter in enumerate(extras.chapters):
            minutes, ms = divmod(chapter["start"], 60_000)
            name = f"CHAPTER{number:03}"
            comments.append((name, f"{minutes // 60:02}:{minutes % 60:02}:{ms / 1000:06.3f}"))
            comments.append((f"{name}NAME", chapter["metadata"]["title"]))
    if mask:
        comments.append(("WAVEFORMATEXTENSIBLE_CHANNEL_MASK", f"0x{mask:04X}"))
    if not (comments or extras.covers or extras.flac_blocks):
        return
    file = mutagen.File(path, WITH_COMMENTS)
    for cover in extras.covers:
        if not isinstance(file, flac.FLAC):
            comments.append(("METADATA_BLOCK_PICTURE", base64.b64encode(cover.write()).decode()))
        elif len(cover.write()) < 2**24:  # the most that a block holds
            file.add_picture(cover)
    if isinstance(file, flac.FLAC):
        file.metadata_blocks += extras.flac_blocks
    file.tags[:] = comments
    file.save()


def write_mp4_items(path: Path, extras: Extras) -> None:
    """Add what FFmpeg has not written into an MP4 file: covers, and the tags for which iTunes has no name."""
    lost = _lost_tags(extras, read_extras(path)) if extras.tags else {}
    items = {f"----:com.apple.iTunes:{key}": [text.encode()] for key, text in lost.items() if key.isascii()}
    if covers := [cover for cover in extras.covers if cover.mime in MP4_COVERS]:
        items["covr"] = [mp4.MP4Cover(cover.data, MP4_COVERS[cover.mime]) for cover in covers]
    if items:
        file = mp4.MP4(path)
        file.update(items)
        file.save()


def tag_chunks(extras: Extras, family: Family, rate: int) -> list[Chunk]:
    """The chunks that hold `extras` in a WAV, W64, AIFF or CAF file: the input's own, if it is of that family."""
    if family is extras.family and (extras.chunks or not extras.tags):
        return extras.chunks
    chunks = []
    if extras.tags and not family.suffix:  # W64 has no tags
        import av

        muxer = {WAV: "wav", AIFF: "aiff"}.get(family, "caf")
        options = {"fflags": "+bitexact", "write_bext": "1" if "time_reference" in extras.tags else "0"}
        with av.open(empty := io.BytesIO(), "w", format=muxer, container_options=options) as output:
            output.add_stream("pcm_s16le", rate=rate)
            output.metadata.update(extras.tags)
            if family is WAV:
                output.metadata.update({BEXT_NAMES.get(key, key): text for key, text in extras.tags.items()})
            elif "T" not in output.metadata.get("creation_time", "T"):  # FFmpeg would add today's date
                output.metadata["origination_time"] = output.metadata.pop("creation_time")
            output.start_encoding()
        chunks += [chunk for chunk in family.chunks(Excerpt(empty)) if chunk[0] in TAG_CHUNKS]
    if family is AIFF:
        write_id3(tag := io.BytesIO(), extras)
        chunks += [(b"ID3 ", tag.getvalue())] if tag.getvalue() else []
    if family is WAV and extras.chapters:  # as cue points, which neither library writes
        points = struct.pack("<I", len(extras.chapters))
        labels = []
        for number, chapter in enumerate(extras.chapters, 1):
            sample = min(round(chapter["start"] * rate / 1000), 2**32 - 1)
            points += struct.pack("<II4sIII", number, sample, b"data", 0, 0, sample)
            title = chapter["metadata"]["title"].encode()
            labels.append((b"labl", struct.pack("<I", number) + title + b"\0"))
        chunks += [(b"cue ", points), (b"LIST", b"adtl" + WAV.packed(labels))]
    return chunks


def _lost_tags(before: Extras, after: Extras) -> dict[str, str]:
    """The tags that are in one file and, under whatever name, not in the other."""
    keys = {key.lower() for key in after.tags}
    renamed = {value for key, value in after.tags.items() if key not in before.tags}
    return {key: text for key, text in before.tags.items() if key.lower() not in keys and text not in renamed}


def lost_extras(before: Extras, after: Extras) -> list[str]:
    """What one file has and the other lacks, in words."""
    missing = _lost_tags(before, after)
    tags = [key for key in missing if key != "time_reference"]
    chunks = dict(before.chunks).keys() - dict(after.chunks).keys() - TAG_CHUNKS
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
