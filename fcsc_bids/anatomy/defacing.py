"""Taking the face out of an image of the head, so that derivatives and reports can be shared."""

from fcsc_bids.geometry.image import Image
from fcsc_bids.geometry.morphology import dilate
from fcsc_bids.geometry.resampling import resample_mask

# Coregistration is checked up to 7 mm from the brain, and a mask that cuts the cortex must show.
MARGIN_MM = 10.0


def without_face(image: Image, brain: Image) -> Image:
    """`image` with 0 beyond `MARGIN_MM` of the mask `brain`, which may lie on any grid.

    Nose, mouth, eyelids and ears all go, whatever the head's pose: nothing has to find them.
    """
    if not brain.grid.matches(image.grid):
        brain = resample_mask(brain, image.grid)
    return image.like(image.data * dilate(brain, MARGIN_MM).data)
