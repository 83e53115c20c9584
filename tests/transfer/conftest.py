import pytest
from subjects import RATES


@pytest.fixture(params=RATES, ids=["erp", "imagery"])
def kind(request):
    return request.param
