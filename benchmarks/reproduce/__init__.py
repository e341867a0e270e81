"""Both studies of Portone et al., beside the figures of their paper."""
