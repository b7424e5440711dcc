"""Where a picture marks damage: by brightness, transparency or a colour of paint, and where that lies on the scan."""
