"""Writes a listing as a loop over elements, each of which finds its rows through a table.

So the code of a formula is the same for ten elements and for a million.
"""

from collections.abc import Sequence

from .emit import FunctionWriter, module_text
from .instructions import Form
from .schedule import Listing


class _Elementwise(FunctionWriter):
    """The rows of the listing are the columns of the table. One that `is_shared` holds one number for all lanes."""

    def __init__(
        self, listing: Listing, declarations: set[str], is_shared: Sequence[bool], is_single: Sequence[bool]
    ) -> None:
        super().__init__(listing, declarations, {})
        self.is_shared = is_shared
        self.forms = [Form.SINGLE if is_so else Form.DOUBLE for is_so in is_single]
        self.places: list[str] = []  # by column: the address of its lanes
        self.spread: dict[tuple[int, Form], str] = {}  # by shared column: the vector of its number

    def _at(self, row: int, part: int) -> str:
        address = self.code.offset(self.places[row], self.code.types[self.forms[row]], part)
        return f"ptr {address}, align {self.alignment // (2 if self.forms[row] == Form.SINGLE else 1)}"

    def load(self, row: int, part: int, form: Form = Form.DOUBLE) -> str:
        if self.is_shared[row]:
            return self.spread[row, form]
        value = self.code.put(f"load {self.code.types[self.forms[row]]}, {self._at(row, part)}")
        return value if form == self.forms[row] else self.code.converted(value, self.forms[row], form)

    def _find_rows(self) -> list[str]:
        code = self.code
        found = []
        for column, is_shared in enumerate(self.is_shared):
            place = code.put(f"load i32, ptr {code.offset('%row', 'i32', column)}")
            offset = code.put(f"zext i32 {place} to i64")
            found.append(code.put(f"getelementptr double, ptr {'%shared' if is_shared else '%block'}, i64 {offset}"))
            if is_shared:
                number = code.put(f"load double, ptr {found[-1]}")
                self.spread[column, Form.DOUBLE] = code.spread(number)
                self.spread[column, Form.SINGLE] = code.spread(
                    code.put(f"fptrunc double {number} to float"), Form.SINGLE
                )
        return found

    def _compute_and_store(self) -> None:
        """Stores only after all has been read, since a result may overwrite an operand."""
        self.rows = {index: row for row, index in self.listing.loads}
        self.compute([index for _, index in self.listing.setup])
        stores = [(row, part, index) for row, index in self.listing.setup for part in self.parts]
        values = [self.get(index, part, self.forms[row]) for row, part, index in stores]
        for (row, part, _), value in zip(stores, values):
            self.code.lines.append(f"store {self.code.types[self.forms[row]]} {value}, {self._at(row, part)}")

    def write(self) -> None:
        code = self.code
        code.lines.append("br label %element")
        code.label("element")
        code.lines.append("%row = phi ptr [%table, %entry], [%next_row, %next]")
        code.lines.append("%todo = phi i64 [%count, %entry], [%left, %next]")
        rows = self._find_rows()
        code.lines.append("br label %vectors")
        code.label("vectors")
        phi_line = len(code.lines)
        code.lines.append("")
        self.places = [code.put(f"getelementptr {form}, ptr {row}, i64 %lane") for row, form in zip(rows, self.forms)]
        self._compute_and_store()
        code.lines[phi_line] = f"%lane = phi i64 [0, %element], [%next_lane, %{code.block}]"
        code.lines += [f"%next_lane = add i64 %lane, {self.lanes}", "%more_lanes = icmp ult i64 %next_lane, %lanes"]
        code.lines.append("br i1 %more_lanes, label %vectors, label %next")
        code.label("next")
        code.lines += [f"%next_row = getelementptr i32, ptr %row, i64 {len(rows)}", "%left = sub i64 %todo, 1"]
        code.lines += ["%more = icmp ne i64 %left, 0", "br i1 %more, label %element, label %done"]
        code.label("done")


def emit_elementwise(listing: Listing, is_shared: Sequence[bool], is_single: Sequence[bool], name: str) -> str:
    """Returns the IR of a function that takes `count` elements, one after another, through so many `lanes`."""
    declarations: set[str] = set()
    function = _Elementwise(listing, declarations, is_shared, is_single)
    function.write()
    arguments = "ptr %block, ptr %shared, ptr %table, i64 %count, i64 %lanes"
    return module_text(declarations, [function.code.function(name, arguments, "0")])
