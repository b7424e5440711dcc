"""The damage simulator, and the training of the network that `scanmend.stages.VisibleDust` runs."""
