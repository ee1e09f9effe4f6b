"""Many records that were measured alike, decided once and fitted as arrays."""
