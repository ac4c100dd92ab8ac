"""The genotypes of one PLINK fileset: a .bed, mapped and left packed, or a .pgen."""

import os
from functools import partial

import numpy as np

from dvs_mpi._util.arrays import Indices
from dvs_mpi._util.reading import reading
from dvs_mpi.errors import InputError, require
from dvs_mpi.matrix import GenotypeMatrix, Matrix
from dvs_mpi.matrix.decoded import DecodedGenotypes, Decoder
from dvs_mpi.matrix.genotype import NO_CALL, bytes_for

BED_MAGIC = b"\x6c\x1b\x01"  # the last byte says that variants are stored one after another
# The third byte is the storage mode, as the PGEN specification lists them.
FIXED_WIDTH_MODES = (0x02, 0x03, 0x04)  # hard calls, dosages and phased dosages
VARIABLE_WIDTH_MODES = (0x10, 0x11)  # the second has extensions, which a reader may ignore
INDEX_MODES = {0x20: 0x30, 0x21: 0x31}  # the header is in NAME.pgen.pgi, with a mode of its own
PGEN_MODES = (*FIXED_WIDTH_MODES, *VARIABLE_WIDTH_MODES, *INDEX_MODES)
PGEN_HEADER_BYTES = 12


def open_calls(path: str, n_samples: int, n_alternates: Indices, order: Indices | None) -> Matrix:
    """A column for each alternate allele, and a row for each sample, or for those in `order`."""
    with reading(path):
        header = _header(path)
        if _storage_mode(path, header) in PGEN_MODES:
            decode = _pgen_decoder(path, header, n_samples, n_alternates)
        else:
            packed = _mapped(path, n_samples, n_alternates)
            if order is None:
                return packed
            decode = partial(_unpacked, packed)
    if order is not None:
        decode = partial(_reordered, decode, order)
    return DecodedGenotypes(decode, n_samples, int(n_alternates.sum()))


def index_of(path: str) -> str | None:
    """The file that holds the header of a .pgen, if that is not the .pgen itself."""
    with reading(path):
        return f"{path}.pgi" if _storage_mode(path, _header(path)) in INDEX_MODES else None


def _header(path: str) -> bytes:
    with open(path, "rb") as file:
        return file.read(PGEN_HEADER_BYTES)


def _storage_mode(path: str, header: bytes) -> int:
    if len(header) < len(BED_MAGIC) or header[:2] != BED_MAGIC[:2] or header[2] == 0:
        raise InputError(
            f"{path}: neither a .pgen nor a variant-major PLINK .bed; use `plink2 --make-bed`"
        )
    mode = header[2]
    if mode in INDEX_MODES.values():
        raise InputError(f"{path}: it is the index of a .pgen; name the .pgen itself")
    if mode not in (BED_MAGIC[2], *PGEN_MODES):
        raise InputError(f"{path}: its storage mode, {mode:#04x}, is not one that PLINK 2 defines")
    return mode


def _full_header(path: str, header: bytes) -> bytes:
    """The magic number, the counts of variants and samples, and how the records are described."""
    if header[2] in INDEX_MODES:
        mode, index = header[2], f"{path}.pgi"
        if not os.path.exists(index):
            raise InputError(f"{path}: its storage mode, {mode:#04x}, needs the index {index}")
        path, header = index, _header(index)
        if not header.startswith(BED_MAGIC[:2] + bytes([INDEX_MODES[mode]])):
            raise InputError(f"{path}: it is not the index of a .pgen of storage mode {mode:#04x}")
    if len(header) < PGEN_HEADER_BYTES:
        raise InputError(f"{path}: truncated within its header")
    return header


def _mapped(path: str, n_samples: int, n_alternates: Indices) -> GenotypeMatrix:
    if n_alternates.max(initial=1) > 1:
        raise InputError(f"{path}: a .bed holds two alleles a variant, but some here have more")
    shape = (len(n_alternates), bytes_for(n_samples))
    needed = len(BED_MAGIC) + shape[0] * shape[1]
    if os.path.getsize(path) != needed:
        raise InputError(
            f"{path}: truncated, or not of these .fam and .bim files: {n_samples} samples and "
            f"{shape[0]} variants need {needed:,} bytes, but it has {os.path.getsize(path):,}"
        )
    packed = np.memmap(path, np.uint8, "r")[len(BED_MAGIC) :]
    return GenotypeMatrix(packed.reshape(shape), n_samples)


def _pgen_decoder(path: str, header: bytes, n_samples: int, n_alternates: Indices) -> Decoder:
    pgenlib = require("pgenlib", "pgen", f"{path}: reading a .pgen")
    header = _full_header(path, header)
    stated = np.frombuffer(header[3:11], "<u4").tolist()
    if stated != [len(n_alternates), n_samples]:
        raise InputError(
            f"{path}: it has {stated[1]} samples and {stated[0]} variants, but the tables beside "
            f"it list {n_samples} and {len(n_alternates)}"
        )
    records = np.repeat(np.arange(len(n_alternates), dtype=np.uint32), n_alternates)
    alleles = np.arange(len(records)) - (np.cumsum(n_alternates) - n_alternates)[records] + 1
    offsets = np.cumsum([0, *(n_alternates + 1)], dtype=np.uintp) if alleles.max() > 1 else None
    file = pgenlib.PgenReader(os.fsencode(path), allele_idx_offsets=offsets)
    # Records of a fixed width, and those whose type takes four bits, have no room for dosages.
    hard_calls = header[2] == 2 or (header[2] >= 0x10 and header[11] & 0xF < 4)

    chosen = np.arange(n_samples)

    def decode(variants: Indices, samples: Indices) -> np.ndarray:
        nonlocal chosen
        out = np.empty((len(variants), len(samples)), np.int8 if hard_calls else np.float32)
        with reading(path):
            if not np.array_equal(samples, chosen):  # this costs as much as hundreds of variants
                file.change_sample_subset(samples.astype(np.uint32))
                chosen = samples
            if offsets is None:
                (file.read_list if hard_calls else file.read_dosages_list)(records[variants], out)
                return out
            for row, at in zip(out, variants.tolist(), strict=True):
                (file.read if hard_calls else file.read_dosages)(records[at], row, alleles[at])
        return out

    return decode


def _unpacked(packed: Matrix, variants: Indices, samples: Indices) -> np.ndarray:
    filled = packed.take_columns(variants).filled(np.full(len(variants), float(NO_CALL)))
    return filled.columns(np.arange(len(variants)), samples).T.astype(np.int8)


def _reordered(decode: Decoder, order: Indices, variants: Indices, samples: Indices) -> np.ndarray:
    rising, places = np.unique(order[samples], return_inverse=True)
    return decode(variants, rising).take(places, axis=1)
