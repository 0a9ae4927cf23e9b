"""These modules serve input that is split over ranks."""
