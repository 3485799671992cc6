"""The conventional comparison of a trial's arms, whatever treatment people took."""
