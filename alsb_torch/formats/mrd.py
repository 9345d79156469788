"""ISMRMRD, the open format of raw MRI data: a header in XML, and a list of readouts.

The readouts are sorted into arrays. A *frame* is all that share their repetition, set, phase,
contrast and slice. Those of these counters that vary are the first axes, in this order:

- ``kspace``: ``(*frames, coils, partitions, lines, readout)``, centred, with the averages taken and
  without the readout's oversampling. With a trajectory, there is one partition of readouts.
- ``trajectory``: ``(*frames, 1, 1, readouts, samples, 2)``, in cycles across the field, rows first.
- ``calibration``: like ``kspace``, one for each slice, if the frames cannot show their own maps.
- ``noise``: ``(coils, samples)``, if there are noise scans.
- ``size``: the picture's height and width, without any oversampling.

The ``ismrmrd`` package decodes the readouts. It refuses headers that lack an element, and records
with other padding than its own, so the XML is searched here and h5py converts the records.
"""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import h5py
import ismrmrd
import numpy as np
from defusedxml import ElementTree

from .guards import Note, ShapeCheck, decoding, require
from .variables import Array, Index, Variable, in_memory

_FRAME_COUNTERS = ("repetition", "set", "phase", "contrast", "slice")
_NOT_OF_THE_IMAGE = (
    ismrmrd.ACQ_IS_NOISE_MEASUREMENT,
    ismrmrd.ACQ_IS_NAVIGATION_DATA,
    ismrmrd.ACQ_IS_PHASECORR_DATA,
    ismrmrd.ACQ_IS_HPFEEDBACK_DATA,
    ismrmrd.ACQ_IS_DUMMYSCAN_DATA,
    ismrmrd.ACQ_IS_RTFEEDBACK_DATA,
    ismrmrd.ACQ_IS_SURFACECOILCORRECTIONSCAN_DATA,
    ismrmrd.ACQ_IS_PHASE_STABILIZATION_REFERENCE,
    ismrmrd.ACQ_IS_PHASE_STABILIZATION,
)
_CHUNK = 256  # readouts are read at a time
_MIDDLE_LINES = 8  # that a frame must have, to show its own maps


class _Header:
    """The first encoding in the XML header."""

    def __init__(self, xml: bytes | str) -> None:
        with decoding("its ISMRMRD header is not XML"):
            self._encoding = ElementTree.fromstring(xml).find("{*}encoding")
        self.encoded = self._lengths("encodedSpace/matrixSize")
        require(min(self.encoded[1:]) >= 1, "its ISMRMRD header has no encoded matrix size")

    def text(self, path: str) -> str:
        """Return an element's text in lower case, or none."""
        steps = "/".join("{*}" + step for step in path.split("/"))
        found = None if self._encoding is None else self._encoding.findtext(steps)
        return (found or "").strip().lower()

    def number(self, path: str, default: float = 0) -> float:
        """Return an element's number."""
        with decoding(f"its ISMRMRD header has no number as {path}"):
            number = float(self.text(path) or default)
        require(0 <= number < 2**31, f"its ISMRMRD header has {number} as {path}")
        return number

    def _lengths(self, path: str) -> list[int]:
        return [int(self.number(f"{path}/{axis}")) for axis in "zyx"]

    def shown(self) -> list[int]:
        """Return the lines and the samples that span the picture's field of view."""
        lengths = []
        for axis, encoded in zip("yx", self.encoded[1:], strict=True):
            field = self.number(f"encodedSpace/fieldOfView_mm/{axis}")
            wanted = self.number(f"reconSpace/matrixSize/{axis}")
            if field:
                wanted = encoded * self.number(f"reconSpace/fieldOfView_mm/{axis}") / field
            lengths.append(min(round(wanted) or encoded, encoded))
        return lengths


@dataclass(frozen=True)
class _Readouts:
    """The records of a file. Their ``heads`` are in memory."""

    records: h5py.Dataset
    heads: Array

    def flagged(self, *flags: int) -> Array:
        """Tell for each readout whether it has any of these flags."""
        return self.heads["flags"] & np.uint64(sum(1 << (flag - 1) for flag in flags)) != 0

    def read(self, numbers: Array) -> Iterator[Any]:
        """Yield the ``ismrmrd.Acquisition`` for each of these rising numbers."""
        for first in range(0, len(numbers), _CHUNK):
            chunk = numbers[first : first + _CHUNK]
            with decoding():
                records = self.records[chunk].astype(ismrmrd.hdf5.acquisition_dtype)
                acquisitions = list(map(ismrmrd.file.Acquisitions.from_numpy, records))
            yield from acquisitions


def _kept(readout: Any) -> slice:
    """Return the samples of a readout that are not to be discarded."""
    return slice(readout.discard_pre, readout.number_of_samples - readout.discard_post)


def variables(group: h5py.Group, check: ShapeCheck, note: Note) -> dict[str, Variable]:
    """List the arrays of a group with ``xml`` and ``data``. Only the readouts' heads are read."""
    records = group["data"]
    check((len(records), records.dtype.itemsize // 8))
    with decoding():
        xml = group["xml"][0]
        chunks = range(0, len(records), _CHUNK)
        heads = np.concatenate([records[first : first + _CHUNK]["head"].copy() for first in chunks])
        readouts = _Readouts(records, heads.astype(ismrmrd.hdf5.acquisition_header_dtype))
    header = _Header(xml)
    is_noise = readouts.flagged(ismrmrd.ACQ_IS_NOISE_MEASUREMENT)
    is_used = ~readouts.flagged(*_NOT_OF_THE_IMAGE) & (heads["encoding_space_ref"] == 0)
    require(bool(is_used.any()), "it holds no readouts of an image, only noise scans or the like")
    coils, *other_counts = np.unique(heads["active_channels"][is_used]).tolist()
    require(not other_counts, "its readouts differ in their number of coils")
    dropped = int((~is_used & ~is_noise).sum())
    if dropped:
        note(f"dropped: {dropped} readouts that are navigators, corrections or of another encoding")

    kind = header.text("trajectory")
    require(kind != "epi", "it is an EPI scan, whose ghosts must be corrected first")
    found = {"size": in_memory(np.array(header.shown()))}
    if kind in ("cartesian", ""):
        found |= _cartesian(readouts, is_used, header, coils, check)
    else:
        found |= _along_trajectory(readouts, is_used, header, coils, check)
    (noises,) = (is_noise & (heads["active_channels"] == coils)).nonzero()
    if len(noises):
        scans = [each.data[:, _kept(each)] for each in readouts.read(noises[:_CHUNK])]
        found["noise"] = in_memory(np.concatenate(scans, 1))
    return found


def _frames(readouts: _Readouts, is_used: Array) -> tuple[dict[str, int], Array]:
    """Return the length of each counter that varies, and each readout's place along those."""
    lengths = {}
    places = []
    for name in _FRAME_COUNTERS:
        counts = readouts.heads["idx"][name]
        values = np.unique(counts[is_used])
        if len(values) > 1:
            lengths[name] = len(values)
            places.append(np.searchsorted(values, counts))
    return lengths, np.reshape(places, (len(lengths), len(is_used))).T


def _by_frame(
    frames: tuple[int, ...],
    shape: tuple[int, ...],
    read_frame: Callable[[tuple[int, ...]], Array],
    check: ShapeCheck,
    is_complex: bool = True,
) -> Variable:
    """Describe an array ``(*frames, *shape)`` of which one frame is in memory at a time."""
    check(shape)
    read_frame = functools.lru_cache(1)(read_frame)

    def read_part(index: Index) -> Array:
        chosen = np.arange(math.prod(frames)).reshape(frames)[index[: len(frames)]]
        places = [np.unravel_index(number, frames) for number in np.ravel(chosen)]
        parts = np.stack([read_frame(place)[index[len(frames) :]] for place in places])
        return parts.reshape((*np.shape(chosen), *parts.shape[1:]))

    return Variable((*frames, *shape), lambda: read_part(()), (), is_complex, read_part)


def _cartesian(
    readouts: _Readouts, is_used: Array, header: _Header, coils: int, check: ShapeCheck
) -> dict[str, Variable]:
    """Return ``kspace``, and ``calibration`` if it is needed."""
    depth, height, width = max(header.encoded[0], 1), *header.encoded[1:]
    check((coils, depth, height, width))
    is_separate = header.text("parallelImaging/calibrationMode") in ("separate", "external")
    is_reference = is_used & readouts.flagged(ismrmrd.ACQ_IS_PARALLEL_CALIBRATION) & is_separate
    is_reference &= ~readouts.flagged(ismrmrd.ACQ_IS_PARALLEL_CALIBRATION_AND_IMAGING)
    is_imaging = is_used & ~is_reference
    require(bool(is_imaging.any()), "it holds only a calibration scan")
    lengths, places = _frames(readouts, is_imaging)
    lines = _positions(readouts, header, 1, height, is_imaging, is_reference)
    partitions = _positions(readouts, header, 2, depth, is_imaging, is_reference)
    shape = (coils, depth, height, header.shown()[1])

    def gather(is_taken: Array) -> Array:
        (numbers,) = is_taken.nonzero()
        sums = np.zeros(shape, np.complex64)
        counts = np.zeros(shape[1:3], np.float32)
        for number, readout in zip(numbers, readouts.read(numbers), strict=True):
            sums[:, partitions[number], lines[number]] += _line(readout, width, shape[-1])
            counts[partitions[number], lines[number]] += 1
        return sums / np.maximum(counts, 1)[..., None]

    def read_frame(place: tuple[int, ...]) -> Array:
        return gather(is_imaging & (places == place).all(1))

    found = {"kspace": _by_frame(tuple(lengths.values()), shape, read_frame, check)}

    in_middle = is_imaging & (abs(lines - height // 2 + 0.5) < _MIDDLE_LINES / 2)
    middle_lines = np.unique(np.column_stack([places, lines])[in_middle], axis=0)
    lacks_middle = len(middle_lines) < _MIDDLE_LINES * math.prod(lengths.values())
    if is_reference.any() or (lacks_middle and lengths.keys() - {"slice"}):
        # Frames that sample in turns make a full k-space together.
        shows_maps = is_reference if is_reference.any() else is_imaging
        is_slice = np.array([name == "slice" for name in lengths], bool)

        def read_calibration(place: tuple[int, ...]) -> Array:
            return gather(shows_maps & (places == place)[:, is_slice].all(1))

        frames = tuple(length if name == "slice" else 1 for name, length in lengths.items())
        found["calibration"] = _by_frame(frames, shape, read_calibration, check)
    return found


def _positions(
    readouts: _Readouts,
    header: _Header,
    step: int,
    length: int,
    is_imaging: Array,
    is_reference: Array,
) -> Array:
    """Return where each readout lies along a centred axis of phase encoding."""
    counts = readouts.heads["idx"][f"kspace_encode_step_{step}"].astype(int)
    require(counts[is_imaging].max() < length, "its readouts lie outside its encoded matrix")
    centre = header.number(f"encodingLimits/kspace_encoding_step_{step}/center", length // 2)
    positions = counts - int(centre) + length // 2
    if not 0 <= positions[is_imaging].min() <= positions[is_imaging].max() < length:
        positions = counts.copy()  # some writers leave the centre at 0
    if is_reference.any():  # a separate scan counts its lines in its own way
        own = counts[is_reference]
        positions[is_reference] = own - (own.min() + own.max() + 1) // 2 + length // 2
    return positions.clip(0, length - 1)


def _line(readout: Any, width: int, shown: int) -> Array:
    """Return a readout as ``(coils, shown)``: centred, and without its oversampling."""
    samples = readout.data[:, _kept(readout)]
    if readout.is_flag_set(ismrmrd.ACQ_IS_REVERSE):
        samples = samples[:, ::-1]
    count = samples.shape[1]
    require(count <= width, "its readouts are longer than its encoded matrix")
    first = (width - count) // 2
    if readout.center_sample:
        first = min(max(width // 2 - readout.center_sample + readout.discard_pre, 0), width - count)
    line = np.pad(samples, ((0, 0), (first, width - count - first)))
    if shown == width:
        return line
    profile = np.fft.fftshift(np.fft.ifft(np.fft.ifftshift(line, -1), norm="ortho"), -1)
    profile = profile[:, width // 2 - shown // 2 :][:, :shown]
    line = np.fft.fftshift(np.fft.fft(np.fft.ifftshift(profile, -1), norm="ortho"), -1)
    # What an asymmetric echo has not measured stays zero.
    origins = (np.arange(shown) - shown // 2) * width / shown + width // 2
    return line * ((first <= origins) & (origins < first + count))


def _along_trajectory(
    readouts: _Readouts, is_used: Array, header: _Header, coils: int, check: ShapeCheck
) -> dict[str, Variable]:
    """Return ``kspace`` and ``trajectory``. A third coordinate is a density weight, and unused."""
    heads = readouts.heads[is_used]
    require(heads["trajectory_dimensions"].min() >= 2, "its readouts lack their trajectory")
    require(header.encoded[0] <= 1, "it is a non-Cartesian 3-D scan, which is not read")
    lengths, places = _frames(readouts, is_used)
    frames = tuple(lengths.values())
    _, counts = np.unique(np.column_stack([places, is_used])[is_used], axis=0, return_counts=True)
    samples = heads["number_of_samples"].astype(int) - heads["discard_pre"] - heads["discard_post"]
    is_even = len(counts) == math.prod(frames) and np.ptp(counts) == np.ptp(samples) == 0
    require(is_even, "its frames differ in the number or the length of their readouts")
    shape = (1, int(counts[0]), int(samples[0]))
    size = np.array(header.shown())

    def of_frame(place: tuple[int, ...]) -> Iterator[Any]:
        return readouts.read((is_used & (places == place).all(1)).nonzero()[0])

    def read_samples(place: tuple[int, ...]) -> Array:
        return np.stack([each.data[:, _kept(each)] for each in of_frame(place)], 1)[:, None]

    def read_trajectory(place: tuple[int, ...]) -> Array:
        points = np.stack([each.traj[_kept(each), 1::-1] for each in of_frame(place)])[None, None]
        reach = float(abs(points).max())
        if reach < 0.6:  # cycles a pixel
            return points * size
        # The format fixes no unit, so any other is taken to end at the picture's resolution.
        return points if round(2 * reach / size.max(), 1) == 1 else points * size / (2 * reach)

    return {
        "kspace": _by_frame(frames, (coils, *shape), read_samples, check),
        "trajectory": _by_frame(frames, (1, *shape, 2), read_trajectory, check, is_complex=False),
    }
