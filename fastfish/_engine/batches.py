"""Makes a batch of the kind that a request needs."""

from collections.abc import Mapping

from fastfish_kernels import Column

from .._model.spec import Spec
from .batch import Batch
from .graph.batch import GraphBatch
from .request import Request

AnyBatch = Batch | GraphBatch


def batch_for(spec: Spec, request: Request, given: Mapping[str, Column], count: int) -> AnyBatch:
    return (GraphBatch if request.is_graph else Batch)(spec, request, given, count)
