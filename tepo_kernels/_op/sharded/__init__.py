"""Input that is split over ranks. No other part of the ops communicates."""
