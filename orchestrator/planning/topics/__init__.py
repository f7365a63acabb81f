"""From subscriptions to channels: who wants what, as topics that do not overlap."""
