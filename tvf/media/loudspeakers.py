"""Which channel goes to which loudspeaker.

WAV keeps the centre of 5.1 in the third channel, and Ogg keeps it in the second. Copying channels by number
would move the dialogue to the right. So a layout is a tuple of speakers, by FFmpeg's names, and writers put
the channels in their format's order.
"""

Speakers = tuple[str, ...]


def _layouts(*layouts: str) -> dict[int, Speakers]:
    return {len(layout.split()): tuple(layout.split()) for layout in layouts}


# WAV gives each speaker one bit of a mask, and stores the channels in the order of those bits. A file that
# names no speakers is taken to have the usual ones.
MASK_ORDER = _layouts("FL FR FC LFE BL BR FLC FRC BC SL SR TC TFL TFC TFR TBL TBC TBR")[18]
USUAL = _layouts(
    "FC",
    "FL FR",
    "FL FR FC",
    "FL FR BL BR",
    "FL FR FC BL BR",
    "FL FR FC LFE BL BR",
    "FL FR FC LFE BC SL SR",
    "FL FR FC LFE BL BR SL SR",
)
OGG_ORDER = _layouts(
    "FC",
    "FL FR",
    "FL FC FR",
    "FL FR BL BR",
    "FL FC FR BL BR",
    "FL FC FR BL BR LFE",
    "FL FC FR SL SR BC LFE",
    "FL FC FR SL SR BL BR LFE",
)


def checked(speakers: Speakers, channels: int) -> Speakers:
    """`speakers` if they name each channel once, else none."""
    return speakers if len(set(speakers) & set(MASK_ORDER)) == len(speakers) == channels else ()


def from_mask(mask: int, channels: int) -> Speakers:
    """The speakers of a WAV channel mask."""
    return checked(tuple(name for bit, name in enumerate(MASK_ORDER) if mask >> bit & 1), channels)


def mask_of(speakers: Speakers) -> int:
    """The WAV channel mask, or 0 for mono and stereo, which need none."""
    plain = speakers in (USUAL[1], USUAL[2])
    return 0 if plain else sum(1 << MASK_ORDER.index(name) for name in speakers)


def at_back(speakers: Speakers) -> Speakers:
    """The layout with a lone side pair called the back pair.

    Formats disagree on whether a single pair of surround speakers is at the side or at the back. It is the
    same pair.
    """
    renamed = {} if "BL" in speakers else {"SL": "BL", "SR": "BR"}
    return tuple(renamed.get(name, name) for name in speakers)


def in_mask_order(speakers: Speakers) -> Speakers:
    """The same speakers in the order of WAV, FLAC and FFmpeg."""
    return tuple(sorted(speakers, key=MASK_ORDER.index))


def channel_order(speakers: Speakers, wanted: Speakers, channels: int) -> list[int]:
    """The channel for each of the `wanted` speakers. Those with no match take what is left, in order."""
    have, wanted = at_back(speakers or USUAL.get(channels, ())), at_back(wanted)
    if not have or not wanted:
        return list(range(channels))
    spare = (channel for channel, name in enumerate(have) if name not in wanted)
    return [have.index(name) if name in have else next(spare) for name in wanted]
