"""Problem families, each built on the public interface of ``cmdp_lp`` alone."""
