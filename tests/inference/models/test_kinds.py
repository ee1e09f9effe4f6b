"""A parameter's kind follows from its name, unless a user's column gave that name."""

from jaxq.inference.models.kinds import is_cv, is_roughness, is_spread, is_vector


def test_a_covariate_may_be_called_anything():
    tests = {"cv": is_cv, "roughness": is_roughness, "spread": is_spread, "vector": is_vector}
    for word, has_kind in tests.items():
        assert has_kind(f"service_{word}")
        assert not has_kind(f"rate_effect_{word}")
        assert not has_kind(word)
