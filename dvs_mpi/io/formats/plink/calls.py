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
PGEN_MAGIC = tuple(BED_MAGIC[:2] + bytes([mode]) for mode in (2, 3, 4, 0x10, 0x11, 0x20, 0x21))
PGEN_HEADER_BYTES = 12


def open_calls(path: str, n_samples: int, n_alternates: Indices, order: Indices | None) -> Matrix:
    """A column for each alternate allele, and a row for each sample, or for those in `order`."""
    with reading(path):
        with open(path, "rb") as file:
            header = file.read(PGEN_HEADER_BYTES)
        if header.startswith(PGEN_MAGIC):
            decode = _pgen_decoder(path, header, n_samples, n_alternates)
        else:
            packed = _mapped(path, header, n_samples, n_alternates)
            if order is None:
                return packed
            decode = partial(_unpacked, packed)
    if order is not None:
        decode = partial(_reordered, decode, order)
    return DecodedGenotypes(decode, n_samples, int(n_alternates.sum()))


def _mapped(path: str, header: bytes, n_samples: int, n_alternates: Indices) -> GenotypeMatrix:
    if not header.startswith(BED_MAGIC):
        raise InputError(
            f"{path}: neither a .pgen nor a variant-major PLINK .bed; use `plink2 --make-bed`"
        )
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
