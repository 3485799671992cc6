"""What the plots share: canvases, colours, axes and text that fits."""
