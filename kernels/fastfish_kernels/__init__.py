"""The numerical engine of fastfish: arrays in, arrays out. It has no public interface."""
