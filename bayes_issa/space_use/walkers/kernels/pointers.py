"""Pass a named tuple between kernels by its address.

numba hands over a tuple of arrays word by word. With hundreds of words, that took most of the time
to run a step and to compile one.
"""

from typing import Any

from numba.core import cgutils, types
from numba.core.imputils import impl_ret_borrowed, lower_getattr_generic
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import intrinsic, models, register_model


class Pointer(types.Type):
    """The type of what `by_address` gives."""

    def __init__(self, target: Any) -> None:
        self.target = target
        super().__init__(f"pointer({target.instance_class.__name__})")

    @property
    def key(self) -> Any:
        return self.target

    def field(self, name: str) -> Any:
        found = self.target[self.target.fields.index(name)]
        return Pointer(found) if isinstance(found, types.BaseNamedTuple) else found


@register_model(Pointer)
class _PointerModel(models.PrimitiveModel):
    def __init__(self, manager: Any, pointer: Pointer) -> None:
        address = manager.lookup(pointer.target).get_value_type().as_pointer()
        super().__init__(manager, pointer, address)


@infer_getattr
class _Fields(AttributeTemplate):
    key = Pointer

    def generic_resolve(self, pointer: Pointer, name: str) -> Any:  # type: ignore[override]
        return pointer.field(name)


@lower_getattr_generic(Pointer)
def _load(context: Any, builder: Any, pointer: Pointer, value: Any, name: str) -> Any:
    address = cgutils.gep_inbounds(builder, value, 0, pointer.target.fields.index(name))
    if isinstance(field := pointer.field(name), Pointer):
        return address
    return impl_ret_borrowed(context, builder, field, builder.load(address))


def _by_address(_: Any, target: Any) -> Any:
    """A stand-in with the tuple's fields, which lasts until the calling kernel returns."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return cgutils.alloca_once_value(builder, arguments[0])

    return Pointer(target)(target), generate


by_address: Any = intrinsic(_by_address)
