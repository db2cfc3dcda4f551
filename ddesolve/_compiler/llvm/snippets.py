"""The few routines that are written directly in LLVM's language. A width of 0 means a scalar."""


def suffix(width: int) -> str:
    """LLVM's tag for doubles of this width."""
    return f"v{width}f64" if width else "f64"


def declare(name: str, result: str, arguments: str) -> str:
    """Declare a function that has no effect but its result."""
    return f"declare {result} @{name}({arguments}) nounwind willreturn memory(none)"


def gather(width: int, addresses: str) -> tuple[str, str]:
    """The declaration of a load from one address for each lane, and the call."""
    head = f"<{width} x double> @llvm.masked.gather.v{width}f64.v{width}p0"
    pointers, mask, rest = f"<{width} x ptr>", f"<{width} x i1>", f"<{width} x double>"
    return (
        f"declare {head}({pointers}, i32, {mask}, {rest})",
        f"call {head}({pointers} {addresses}, i32 8, {mask} splat (i1 true), {rest} poison)",
    )


def fmod(width: int) -> dict[str, str]:
    """C's fmod, exactly, but on whole vectors unless the quotient is huge or not finite.

    The rounded quotient is right or one too large, and the fused product makes the remainder exact.
    """
    tag = suffix(width)
    real, mask = (f"<{width} x double>", f"<{width} x i1>") if width else ("double", "i1")
    bits = f"i{width or 1}"
    limit, infinity = (
        f"splat (double {number})" if width else number
        for number in ("1.0e15", "0x7FF0000000000000")
    )
    intrinsics = {"fabs": 1, "trunc": 1, "copysign": 2, "fma": 3}
    return {
        f"llvm.{name}.{tag}": declare(f"llvm.{name}.{tag}", real, ", ".join([real] * count))
        for name, count in intrinsics.items()
    } | {
        f"fmod.{tag}": f"""
define internal {real} @fmod.{tag}({real} %a, {real} %b) alwaysinline nounwind {{
  %x = call {real} @llvm.fabs.{tag}({real} %a)
  %y = call {real} @llvm.fabs.{tag}({real} %b)
  %ratio = fdiv {real} %x, %y
  %huge = fcmp ogt {real} %ratio, {limit}
  %endless = fcmp oeq {real} %y, {infinity}
  %hard = or {mask} %huge, %endless
  %bits = bitcast {mask} %hard to {bits}
  %any = icmp ne {bits} %bits, 0
  br i1 %any, label %slow, label %fast
fast:
  %quotient = call {real} @llvm.trunc.{tag}({real} %ratio)
  %minus = fneg {real} %quotient
  %rest = call {real} @llvm.fma.{tag}({real} %minus, {real} %y, {real} %x)
  %over = fcmp olt {real} %rest, zeroinitializer
  %back = fadd {real} %rest, %y
  %size = select {mask} %over, {real} %back, {real} %rest
  %signed = call {real} @llvm.copysign.{tag}({real} %size, {real} %a)
  ret {real} %signed
slow:
  %exact = frem {real} %a, %b
  ret {real} %exact
}}"""
    }


# Binary search without branches on the data, for the last of `count` knots that is at most t.
LOCATE = """
define internal i64 @locate(ptr %knots, i64 %count, double %t) nounwind {
entry:
  br label %head
head:
  %low = phi i64 [0, %entry], [%next, %body]
  %size = phi i64 [%count, %entry], [%rest, %body]
  %more = icmp sgt i64 %size, 1
  br i1 %more, label %body, label %end
body:
  %half = lshr i64 %size, 1
  %middle = add i64 %low, %half
  %address = getelementptr double, ptr %knots, i64 %middle
  %knot = load double, ptr %address
  %passed = fcmp ole double %knot, %t
  %next = select i1 %passed, i64 %middle, i64 %low
  %rest = sub i64 %size, %half
  br label %head
end:
  ret i64 %low
}"""
