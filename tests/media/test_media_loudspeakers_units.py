from tvf.media.formats import OGG_ORDER, USUAL, channel_order, from_mask, mask_of


def test_loudspeakers():
    assert mask_of(OGG_ORDER[6]) == 0x3F and from_mask(0x3F, 6) == USUAL[6] and from_mask(0x3F, 2) == ()

    assert channel_order(("FL", "FR", "FC", "LFE", "SL", "SR"), OGG_ORDER[6], 6) == [0, 2, 1, 4, 5, 3]
