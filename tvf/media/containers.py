"""Our own reading of containers, which is here only because sound would otherwise go missing in silence.

FFmpeg and libsndfile both stop without complaint at the end of half a WAV, Ogg, Matroska, AVI or ASF file, at
the end of the first of two joined files, and wherever an unfinished header says. The file's own sizes tell more.
"""

import io
import re
import struct
from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import Any, NamedTuple

from mutagen import MutagenError
from mutagen.ogg import OggPage

from tvf.errors import TvfError
from tvf.media.formats import Report, Speakers, from_mask, mask_of

STRIDE = 2**20
CUT = "truncated: the header promises {} bytes, and {} are there"
UNFINISHED = "the header was never finished, so the sound was read to the end of the input"


class Excerpt(io.RawIOBase):
    """The bytes from `start` to `end` of a file, between a `head` and a `tail` of our own, as a file to read."""

    def __init__(
        self, file: Any, start: int = 0, end: int | None = None, head: bytes = b"", tail: bytes = b""
    ):
        available = file.seek(0, io.SEEK_END)
        self.file = file
        self.name: str = getattr(file, "name", "")
        self.start = start
        self.length = (available if end is None else end) - start
        self.head = head
        self.tail = tail
        self.size = len(head) + self.length + len(tail)
        self.position = 0
        self.whole: bool = getattr(file, "whole", True) and self.length == self.size == available

    def at(self, position: int, count: int) -> bytes:
        """Up to `count` bytes from `position`."""
        data = self.head[position : position + count]
        inside = max(position - len(self.head), 0)
        if inside < self.length:
            self.file.seek(self.start + inside)
            data += self.file.read(min(count - len(data), self.length - inside))
        return data + self.tail[max(inside - self.length, 0) :][: count - len(data)]

    def find(self, pattern: bytes, start: int = 0) -> Iterator[int]:
        """Each place, from `start` on, where a regular expression of under 64 bytes matches."""
        for position in range(start, self.size, STRIDE):
            matches = re.finditer(pattern, self.at(position, STRIDE + 64), re.DOTALL)
            yield from (position + match.start() for match in matches if match.start() < STRIDE)

    def readinto(self, buffer: Any) -> int:
        data = self.at(self.position, len(buffer))
        buffer[: len(data)] = data
        self.position += len(data)
        return len(data)

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self.position = max(offset + (0, self.position, self.size)[whence], 0)
        return self.position

    def seekable(self) -> bool:
        return True

    def readable(self) -> bool:
        return True


# WAV, RF64, W64, AIFF and CAF are lists of chunks, one of which holds the samples.
Chunk = tuple[bytes, bytes]  # its name and its body
LARGEST = 2**32 - 1
UNKNOWN_SIZE = 0x7F00_0000  # a program that writes to a pipe puts a size at least this large in the header


class Family(NamedTuple):
    """How one kind of file lays out its chunks."""

    magic: bytes  # a pattern for its first bytes
    first: int  # where the first chunk starts
    size_code: str  # for `struct`
    align: int
    sound: bytes  # the name of the chunk with the samples
    lead: int = 0  # the bytes of that chunk before the first sample
    suffix: bytes = b""  # W64 makes each name a GUID, and counts a chunk's opening in its size

    def opening(self, name: bytes, size: int) -> bytes:
        name = (name + self.suffix)[: 4 + len(self.suffix)]
        return name + struct.pack(self.size_code, size + (len(name) + 8 if self.suffix else 0))

    def packed(self, chunks: Iterable[Chunk]) -> bytes:
        return b"".join(self.opening(name, len(x)) + x + bytes(-len(x) % self.align) for name, x in chunks)

    def places(self, file: Excerpt, position: int = 0) -> Iterator[tuple[bytes, int, int]]:
        """The name, start and claimed size of each chunk's body, until something is not a chunk."""
        position = position or self.first
        width = len(self.opening(self.sound, 0))
        long_sizes: dict[bytes, int] = {}
        while len(opening := file.at(position, width)) == width:
            name = opening[: 4 + len(self.suffix)].removesuffix(self.suffix)
            if len(name) == 4 and not re.fullmatch(rb"[ -~]{4}", name):
                return
            (size,) = struct.unpack_from(self.size_code, opening, 4 + len(self.suffix))
            size = max(size - width, 0) if self.suffix else long_sizes.get(name, size)
            if name == b"ds64":  # RF64 keeps the size of the sound here
                long_sizes[self.sound] = int.from_bytes(file.at(position + width + 8, 8), "little")
            yield name, position + width, size
            position += width + size + -size % self.align

    def chunks(self, file: Excerpt) -> list[Chunk]:
        """Every whole chunk but the sound."""
        others = (place for place in self.places(file) if place[0] != self.sound)
        return [(name, file.at(start, size)) for name, start, size in others if start + size <= file.size]

    def header(self, head: bytes, chunks: list[Chunk], size: int, long: bool = False) -> bytes:
        """All that comes before `size` bytes of sound, in a file that starts like `head`. A long WAV becomes RF64."""
        body = self.packed(chunks)
        total = self.first + len(body + self.opening(self.sound, 0)) + size + -size % self.align
        if self is CAF:
            return head[:8] + body + CAF.opening(b"data", size)
        if self is W64:
            return head[:16] + struct.pack("<Q", total) + head[24:40] + body + W64.opening(b"data", size)
        if self is WAV and (long or total > LARGEST):
            frame_bytes = int.from_bytes(dict(chunks).get(b"fmt ", b"")[12:14], "little") or 1
            sizes = WAV.packed([(b"ds64", struct.pack("<QQQI", total + 28, size, size // frame_bytes, 0))])
            return WAV.opening(b"RF64", LARGEST) + b"WAVE" + sizes + body + WAV.opening(b"data", LARGEST)
        if total > LARGEST:
            raise TvfError("this format ends at 4 GB; choose .wav, .caf or .flac")
        outer = self.opening(b"RIFF" if self is WAV else head[:4], total - 8)
        return outer + head[8:12] + body + self.opening(self.sound, size)


WAV = Family(rb"(RIFF|RF64|BW64)....WAVE", 12, "<I", 2, b"data")
RIFX = Family(rb"RIFX....WAVE", 12, ">I", 2, b"data")
AIFF = Family(rb"FORM....AIF[FC]", 12, ">I", 2, b"SSND", lead=8)
CAF = Family(rb"caff", 8, ">Q", 1, b"data", lead=4)
W64 = Family(rb"riff.{20}wave", 40, "<Q", 8, b"data", suffix=bytes.fromhex("f3acd3118cd100c04f8edb8a"))
# The format code and the bits of each of libsndfile's subtypes, in the `fmt ` chunk of a WAV file.
WAV_CODES = {"PCM_U8": (1, 8), "PCM_16": (1, 16), "PCM_24": (1, 24), "PCM_32": (1, 32)}
WAV_CODES |= {"FLOAT": (3, 32), "DOUBLE": (3, 64), "ALAW": (6, 8), "ULAW": (7, 8)}
EXTENSIBLE = b"\xfe\xff"


def family_of(file: Excerpt, position: int = 0) -> Family | None:
    """The family of the file that starts here."""
    head = file.at(position, 40)
    return next((kind for kind in (WAV, RIFX, AIFF, CAF, W64) if re.match(kind.magic, head, re.DOTALL)), None)


def wav_format(subtype: str, rate: int, channels: int, speakers: Speakers) -> Chunk:
    """The `fmt ` chunk. Only its long form names speakers, and only its short form is read by every program."""
    code, bits = WAV_CODES[subtype]
    width = channels * bits // 8
    common = struct.pack("<HIIHH", channels, rate, rate * width, width, bits)
    if not mask_of(speakers):
        return b"fmt ", struct.pack("<H", code) + common + (b"" if code == 1 else bytes(2))
    more = struct.pack("<HHII", 22, bits, mask_of(speakers), code) + bytes.fromhex("00001000800000aa00389b71")
    return b"fmt ", EXTENSIBLE + common + more


def wav_speakers(layout: bytes) -> Speakers:
    """The speakers that the body of a `fmt ` chunk names. libsndfile does not tell."""
    mask = int.from_bytes(layout[20:24], "little") if layout.startswith(EXTENSIBLE) else 0
    return from_mask(mask, int.from_bytes(layout[2:4], "little"))


# A recorder learns the size of the sound only when it stops. If it dies first, the header says too little.
TAG_START = rb"\0?(ID3[\x02-\x04]\0|id3 |ID3 |APETAGEX|LIST|RIFF|JUNK|iXML|bext|cue |smpl|_PMX|TAG[\0 -~]{3})"
MISCOUNTS = (1, 36, 44)  # some writers count a byte of padding, or the header, as sound


def _sound_follows(file: Excerpt, family: Family, end: int, empty: bool) -> bool:
    """Whether the bytes from `end` on are samples, and not a chunk, a tag, text or padding."""
    for position in (end, end + -end % family.align):  # not every writer pads
        name, start, size = next(family.places(file, position), (b"", 0, 0))
        if any(name) and start + size <= file.size:
            return False
    rest = file.at(end, 4096)
    if len(rest) <= len(family.opening(family.sound, 0)) or re.match(TAG_START, rest):
        return False
    text = re.fullmatch(rb"[\t\n\r -~]+", rest) and len(set(rest)) > 8
    return empty or (len(rest) > 256 and not text and any(file.find(rb"[^\0]", end)))


def mended(file: Excerpt, report: Report) -> Excerpt:
    """The file, behind a corrected header if the size of its sound is wrong."""
    head = file.at(0, 40)
    if head.startswith(b".snd") and file.size > 24:  # Sun's format has no chunks, and nothing after its sound
        start, size = struct.unpack_from(">II", head, 4)
        if file.size - start + 1 < size < UNKNOWN_SIZE:
            report.lost(CUT.format(size, file.size - start))
        if size + 256 < file.size - start:
            report.note(UNFINISHED)
            return Excerpt(file, 12, head=head[:8] + struct.pack(">I", LARGEST))
    family = family_of(file)
    sound = family and next((place for place in family.places(file) if place[0] == family.sound), None)
    if not (family and sound):
        return file
    _, start, size = sound
    there = file.size - start
    if size <= there and not _sound_follows(file, family, start + size, empty=size <= family.lead):
        return file
    narrow = head.startswith((b"RIF", b"FORM"))  # whose sizes have four bytes
    unknown = size >= 2**62 or size == LARGEST or (narrow and size >= UNKNOWN_SIZE > there)
    miscounted = size > there and (size in (file.size, file.size - 8) or size - there in MISCOUNTS)
    if size <= there or unknown:
        report.note(UNFINISHED)
    elif not miscounted:
        report.lost(CUT.format(size, there))
    end = file.size
    for position in file.find(rb"LIST|id3 |ID3 ", max(start, file.size - 65_536)):  # a last chunk of tags
        _, body, length = next(family.places(file, position), (b"", 0, 0))
        if file.size - body - length in (0, 1):
            end = min(end, position)
    chunks = [chunk for chunk in family.chunks(Excerpt(file, 0, start)) if chunk[0] not in (b"ds64", b"fact")]
    return Excerpt(file, start, end, family.header(head, chunks, end - start))


# Files that were joined with `cat` each keep their header. The patterns are too long to turn up by chance.
ID3_START = rb"ID3[\x02-\x04]\x00[\x00\x10\x40\x80][\x00-\x7f]{4}[A-Z][A-Z0-9]{2}"
FLAC_START = rb"fLaC[\x00\x80]\x00\x00\x22"
WAVPACK_START = rb"wvpk.{5}\x04.{6}\0{4}(?!\0{4}).{5}[\x08-\x0f\x18-\x1f]"  # the first block of sample zero
MATROSKA_START = b"\x1a\x45\xdf\xa3"
LARGEST_OGG_PAGE = 65_307


def after_id3(file: Excerpt, position: int = 0) -> int:
    """The end of any ID3v2 tags at `position`. Their sizes use seven bits of each byte."""
    while len(head := file.at(position, 10)) == 10 and head.startswith(b"ID3"):
        footer = 10 if head[5] & 0x10 else 0
        position += 10 + footer + sum(byte << 7 * i for i, byte in enumerate(reversed(head[6:])))
    return position


def without_id3(file: Excerpt) -> Excerpt:
    """The file without a tag in front, unless its format allows one. Some taggers take any file for MP3."""
    start = after_id3(file)
    foreign = re.match(rb"OggS|wvpk|\.snd|....ftyp|" + MATROSKA_START, file.at(start, 8), re.DOTALL)
    return Excerpt(file, start) if start and (foreign or family_of(file, start)) else file


def _ogg_links(file: Excerpt, report: Report) -> list[Excerpt]:
    """The streams of a chain, such as a radio recording makes at each new title."""
    links: list[tuple[int, int, OggPage]] = []  # where each starts and ends, and its last page
    latest: dict[int, OggPage] = {}  # of each stream in the link
    end = 0
    for position in file.find(b"OggS\0"):
        data = file.at(position, LARGEST_OGG_PAGE)
        try:
            page = OggPage(io.BytesIO(data))
        except MutagenError:
            continue
        if position < end or not data.startswith(page.write()):  # decoders pass over a wrong checksum
            continue
        if not links or (page.first and not links[-1][2].first):
            links.append((position, position, page))
            latest = {}
        before = latest.get(page.serial)
        # A radio recording's numbers jump between the headers and the first sound, and nothing is lost.
        if before and page.sequence != before.sequence + 1 and (before.position > 0 or position != end):
            report.lost(f"damaged at byte {end}: an Ogg page is missing")
        latest[page.serial] = page
        end = position + page.size
        links[-1] = (links[-1][0], end, page)
    parts = []
    for start, end, page in links:
        tail = b""
        if not page.last:
            rest = file.at(end, 6)
            if rest and b"OggS".startswith(rest[:4]) and rest != b"OggS\0\2":  # which starts a stream
                report.lost("truncated: the Ogg stream stops in the middle of a page")
            else:
                report.note("the Ogg stream has no end mark, so the recording may have been interrupted")
            page.last = True  # so that the decoder drops the padding
            tail = page.write()
        parts.append(Excerpt(file, start, end - len(tail), tail=tail))
    return parts or [file]


def parts_of(file: Excerpt, report: Report) -> list[Excerpt]:
    """The files that lie end to end in this one. Usually that is just itself."""
    starts = [0]
    position = after_id3(file)
    head = file.at(position, 8)
    if head.startswith(b"OggS"):
        return _ogg_links(file, report)
    if head.startswith(b"fLaC"):
        starts += file.find(FLAC_START, position + 4)
    elif head.startswith(b"wvpk"):
        starts += list(file.find(WAVPACK_START))[1:]
    elif head.startswith(b"\xff"):  # MP3
        for tag in file.find(ID3_START, position):
            if tag > position and file.at(position := after_id3(file, tag), 1) == b"\xff":
                starts.append(tag)
    elif head.endswith(b"ftyp"):  # MP4, whose boxes have a size, a name, and a longer size if the first is 1
        box = file.at(position, 16)
        while (size := int.from_bytes(box[8:] if box.startswith(b"\0\0\0\1") else box[:4])) >= 8:
            position += size
            box = file.at(position, 16)
            if box[4:8] == b"ftyp":
                starts.append(position)
    while (family := family_of(file, starts[-1])) and family in (WAV, RIFX, AIFF):
        end = starts[-1] + 8 + struct.unpack(family.size_code, file.at(starts[-1] + 4, 4))[0]
        if not (family_of(file, end) or family_of(file, end + 1)):
            break
        starts.append(end if family_of(file, end) else end + 1)
    return [Excerpt(file, start, end) for start, end in pairwise([*starts, file.size])]


# Matroska is a tree of elements, each with a name and a size. Both are numbers whose leading zeros give their
# width, and a size of all ones means "unknown", which is what a browser writes as it records.
SEGMENT = b"\x18\x53\x80\x67"
CLUSTER = b"\x1f\x43\xb6\x75"
CUES = b"\x1c\x53\xbb\x6b"


def _check_matroska(file: Excerpt, report: Report) -> None:
    position = 0
    end = 0  # of the segment, if it is known
    indexed = False  # the index comes after the sound, or before it all
    while position < (end or file.size):
        head = file.at(position, 12).ljust(12, b"\0")
        name = head[: 9 - head[0].bit_length()]
        width = 9 - head[len(name)].bit_length()
        if len(name) > 4 or width > 8:
            break
        unknown = (1 << 7 * width) - 1
        size = int.from_bytes(head[len(name) :][:width]) & unknown
        body = position + len(name) + width
        following = body if name in (SEGMENT, CLUSTER) or size == unknown else body + size
        if name == SEGMENT and 0 < size < unknown:
            end = body + size
        indexed = name == CUES or (indexed and name != CLUSTER)
        if following > min(end or file.size, file.size):
            break
        position = following
    if position == (end or file.size):
        return
    more_sound = any(file.find(re.escape(CLUSTER), position))
    if more_sound or (end and not indexed):
        report.lost(CUT.format(end, file.size) if end > file.size else f"damaged at byte {position}")
    elif not indexed:
        report.note("the recording stops in the middle of a packet")


def check_whole(file: Excerpt, report: Report) -> None:
    """Report a Matroska, AVI, ASF or transport stream file whose own sizes show that some of it is gone."""
    head = file.at(0, 400)
    end = 0  # of the packets
    if head.startswith(MATROSKA_START):
        _check_matroska(file, report)
    elif head.startswith(b"\x30\x26\xb2\x75"):  # ASF: a header object, and then the data object
        data = int.from_bytes(head[16:24], "little")
        end = data + int.from_bytes(file.at(data + 16, 8), "little") if data < file.size else 0
    elif head[8:12] == b"AVI ":  # a run of RIFF chunks, each with a list of packets
        for _, riff, _ in [(b"", 8, 0), *WAV.places(file, 8 + int.from_bytes(head[4:8], "little"))]:
            for _, start, size in WAV.places(file, riff + 4):
                if file.at(start, 4) == b"movi" and size < LARGEST:
                    end = start + size
    elif (head[::188] == b"GGG" and file.size % 188) or (head[4::192] == b"GGG" and file.size % 192):
        report.note("the recording stops in the middle of a packet")  # which are all of one size
    if end > file.size + 1:
        report.lost(CUT.format(end, file.size))
