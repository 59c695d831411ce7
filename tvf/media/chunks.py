"""The chunks of WAV, RF64, W64, AIFF and CAF files: mending their sizes, and writing our own.

All five are a list of chunks, each a name, a size and a body, and one chunk holds the samples. A recorder
learns that chunk's size only when it stops. If it dies first, the header says zero, or whatever it said at
the last update, and libsndfile believes it.
"""

import re
import struct
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from tvf.errors import TvfError
from tvf.media.formats import Report, Speakers, from_mask, mask_of
from tvf.media.framing import Excerpt, after_id3, pieces

UNKNOWN_SIZE = 0x7F00_0000  # a program that writes to a pipe puts a size at least this large in the header
LARGEST = 2**32 - 1  # the most that a size of four bytes can say


class Chunk(NamedTuple):
    """A chunk in memory."""

    name: bytes
    body: bytes


class Place(NamedTuple):
    """A chunk in a file: where its body starts, and the size that it claims."""

    name: bytes
    start: int
    size: int


@dataclass(frozen=True)
class Family:
    """How one kind of file lays out its chunks."""

    first: int  # where the first chunk starts
    size_code: str  # for `struct`
    align: int
    sound: bytes  # the name of the chunk with the samples
    filler: bytes  # the name of a chunk that readers skip
    suffix: bytes = b""  # W64 makes each name a GUID, and counts a chunk's header in its size

    @property
    def header(self) -> int:
        return 4 + len(self.suffix) + struct.calcsize(self.size_code)

    def opening(self, name: bytes, size: int) -> bytes:
        size += self.header if self.suffix else 0
        return name + (self.suffix if len(name) == 4 else b"") + struct.pack(self.size_code, size)

    def packed(self, chunks: Iterable[Chunk]) -> bytes:
        return b"".join(
            self.opening(name, len(body)) + body + bytes(-len(body) % self.align) for name, body in chunks
        )


WAV = Family(12, "<I", 2, b"data", b"JUNK")
RIFX = Family(12, ">I", 2, b"data", b"JUNK")
AIFF = Family(12, ">I", 2, b"SSND", b"APPL")
CAF = Family(8, ">Q", 1, b"data", b"free")
W64 = Family(40, "<Q", 8, b"data", b"junk", bytes.fromhex("f3acd3118cd100c04f8edb8a"))
FAMILIES = {
    rb"(RIFF|RF64|BW64)....WAVE": WAV,
    rb"RIFX....WAVE": RIFX,
    rb"FORM....AIF[FC]": AIFF,
    rb"caff": CAF,
    rb"riff.{20}wave": W64,
}


def family_of(head: bytes) -> Family | None:
    """The family of a file that starts with these 40 bytes."""
    return next((family for start, family in FAMILIES.items() if re.match(start, head, re.DOTALL)), None)


def without_id3(file: Excerpt) -> Excerpt:
    """The file without a tag in front of it, unless its format allows one there.

    Some taggers put an ID3 tag in front of any file, as if it were MP3.
    """
    head = file.at(start := after_id3(file), 40)

    foreign = family_of(head) or re.match(rb"OggS|wvpk|\.snd|....ftyp|\x1a\x45\xdf\xa3", head, re.DOTALL)
    return Excerpt(file, start) if start and foreign else file


def places(file: Excerpt, family: Family, position: int | None = None) -> Iterator[Place]:
    """The chunks from `position`, or the first, until something is not one."""
    position, long_size = family.first if position is None else position, None
    while len(head := file.at(position, family.header)) == family.header:
        name, width = head[: 4 + len(family.suffix)].removesuffix(family.suffix), 4 + len(family.suffix)
        if len(name) == 4 and not re.fullmatch(rb"[ -~]{4}", name):
            return
        start, (size,) = position + family.header, struct.unpack(family.size_code, head[width:])
        size = max(size - family.header, 0) if family.suffix else size
        if name == b"ds64":  # RF64 keeps the size of the sound here
            long_size = int.from_bytes(file.at(start + 8, 8), "little")
        size = long_size if name == family.sound and long_size is not None else size
        yield Place(name, start, size)
        position = start + size + -size % family.align


def read_chunks(file: Excerpt, family: Family) -> list[Chunk]:
    """Every whole chunk but the sound."""
    whole = (place for place in places(file, family) if place.start + place.size <= file.size)
    return [Chunk(name, file.at(start, size)) for name, start, size in whole if name != family.sound]


def sound_place(file: Excerpt, family: Family) -> Place | None:
    """The chunk that holds the samples."""
    return next((place for place in places(file, family) if place.name == family.sound), None)


def header(family: Family, head: bytes, chunks: list[Chunk], size: int, long: bool = False) -> bytes:
    """The start of a file with these chunks and `size` bytes of sound. `head` is how such a file starts.

    A header is everything up to the first sample. A WAV file too long for its four-byte sizes becomes RF64.
    """
    body = family.packed(chunks)
    total = family.first + len(body) + family.header + size + -size % family.align
    if family is CAF:
        return head[:8] + body + CAF.opening(b"data", size)
    if family is W64:
        return head[:16] + struct.pack("<Q", total) + head[24:40] + body + W64.opening(b"data", size)
    if family is WAV and (long or total > LARGEST):
        width = int.from_bytes(dict(chunks).get(b"fmt ", b"")[12:14], "little") or 1
        sizes = WAV.packed([Chunk(b"ds64", struct.pack("<QQQI", total + 28, size, size // width, 0))])
        return WAV.opening(b"RF64", LARGEST) + b"WAVE" + sizes + body + WAV.opening(b"data", LARGEST)
    if total > LARGEST:
        raise TvfError("this format ends at 4 GB; choose .wav, .caf or .flac")
    outer = family.opening(b"RIFF" if family is WAV else head[:4], total - 8)
    return outer + head[8:12] + body + family.opening(family.sound, size)


# The `fmt ` chunk of a WAV file describes its samples. Only its long form has room for a channel mask, and
# only its short form is read by every program.
WAV_CODES = {
    "PCM_U8": (1, 8),
    "PCM_16": (1, 16),
    "PCM_24": (1, 24),
    "PCM_32": (1, 32),
    "FLOAT": (3, 32),
    "DOUBLE": (3, 64),
}
TELEPHONE_CODES = {"ALAW": (6, 8), "ULAW": (7, 8)}
EXTENSIBLE = b"\xfe\xff"


def wav_format(subtype: str, rate: int, channels: int, speakers: Speakers) -> Chunk:
    """The `fmt ` chunk for channels that are in mask order."""
    code, bits = (WAV_CODES | TELEPHONE_CODES)[subtype]
    width = channels * bits // 8
    common = struct.pack("<HIIHH", channels, rate, rate * width, width, bits)
    if not mask_of(speakers):
        return Chunk(b"fmt ", struct.pack("<H", code) + common + (b"" if code == 1 else bytes(2)))
    more = struct.pack("<HHII", 22, bits, mask_of(speakers), code) + bytes.fromhex("00001000800000aa00389b71")
    return Chunk(b"fmt ", EXTENSIBLE + common + more)


def wav_speakers(layout: bytes) -> Speakers:
    """The speakers that the body of a `fmt ` chunk names."""
    mask = int.from_bytes(layout[20:24], "little") if layout.startswith(EXTENSIBLE) else 0
    return from_mask(mask, int.from_bytes(layout[2:4], "little"))


# What follows the sound, as the header measures it? If it is another chunk, a tag or padding, the size was
# right. Anything else is more sound.
TAG_STARTS = (
    rb"\0?(ID3[\x02-\x04]\0|id3 |ID3 |APETAGEX|LIST|RIFF|JUNK|iXML|bext|cue |smpl|_PMX|TAG[\0 -~]{3})"
)


def _is_sound(file: Excerpt, family: Family, end: int, empty: bool) -> bool:
    """Whether the bytes from `end` on are samples. `empty` says that the header claims none at all."""
    rest = file.at(end, 4096)
    for start in (end, end + -end % family.align):  # not every writer pads
        following = next(places(file, family, start), None)
        if following and following.start + following.size <= file.size and any(following.name):
            return False
    if len(rest) <= family.header or re.match(TAG_STARTS, rest):
        return False
    text = re.fullmatch(rb"[\t\n\r -~]+", rest) and len(set(rest)) > 8
    return empty or (len(rest) > 256 and not text and any(piece.strip(b"\0") for piece in pieces(file, end)))


def _open_end(file: Excerpt, family: Family, start: int) -> int:
    """The end of sound that has no size: that of the file, or the start of a last chunk of tags."""
    offset = max(start, file.size - 65_536)
    for match in re.finditer(rb"LIST|id3 |ID3 ", file.at(offset, 65_536)):
        tags = next(places(file, family, offset + match.start()), None)
        if tags and file.size - tags.start - tags.size in (0, 1):
            return offset + match.start()
    return file.size


# A size can also be too large. Some writers count the header in it, and some put in a huge number to begin
# with. Otherwise the file has been cut.
CUT = "truncated: the header promises {} bytes of audio, and {} are there"
UNFINISHED = "the header was never finished, so the sound was read to the end of the input"


def _true_end(file: Excerpt, family: Family, sound: Place, report: Report) -> int | None:
    """Where the sound really ends, if that is not where the header says."""
    there, empty = file.size - sound.start, sound.size <= {AIFF: 8, CAF: 4}.get(family, 0)
    narrow = family.header == 8 and file.at(0, 4) not in (b"RF64", b"BW64")
    unknown = sound.size >= 2**62 or (
        sound.size == LARGEST or (narrow and sound.size >= UNKNOWN_SIZE > there)
    )
    if sound.size > there and (sound.size in (file.size, file.size - 8) or sound.size - there in (1, 36, 44)):
        return _open_end(file, family, sound.start)
    if sound.size > there and not unknown:
        report.lost(CUT.format(sound.size, there))
        return file.size
    if sound.size <= there and not _is_sound(file, family, sound.start + sound.size, empty):
        return None
    report.note(UNFINISHED)
    return _open_end(file, family, sound.start)


def _mended_au(file: Excerpt, report: Report) -> Excerpt:
    """Sun's format has no chunks, and nothing after its sound."""
    start, size = struct.unpack(">II", file.at(4, 8))
    if file.size - start + 1 < size < UNKNOWN_SIZE:
        report.lost(CUT.format(size, file.size - start))
    if size + 256 < file.size - start:
        report.note(UNFINISHED)
        return Excerpt(file, 12, head=file.at(0, 8) + struct.pack(">I", LARGEST))
    return file


def mended(file: Excerpt, report: Report) -> Excerpt:
    """The file, behind a corrected header if it needs one."""
    if not (family := family_of(file.at(0, 40))):
        return _mended_au(file, report) if file.at(0, 4) == b".snd" and file.size > 24 else file
    sound = sound_place(file, family)
    end = _true_end(file, family, sound, report) if sound else None
    if sound is None or end is None:
        return file
    before = read_chunks(Excerpt(file, 0, sound.start - family.header), family)
    chunks = [chunk for chunk in before if chunk.name not in (b"ds64", b"fact")]
    return Excerpt(file, sound.start, end, header(family, file.at(0, 40), chunks, end - sound.start))


def joined_waves(file: Excerpt) -> list[Excerpt]:
    """The WAV or AIFF files that lie end to end in this one. Usually that is just itself."""
    starts = [0]
    while (family := family_of(head := file.at(starts[-1], 40))) and family.header == 8:
        end = starts[-1] + 8 + struct.unpack(family.size_code, head[4:8])[0]
        following = [start for start in (end, end + 1) if family_of(file.at(start, 40))]
        if not following:
            break
        starts.append(following[0])
    return [Excerpt(file, start, end) for start, end in zip(starts, [*starts[1:], file.size])]
