; Computes one individual: by the optimistic code, and again by the careful code if that one's guard
; has failed. `emit.py` writes those two, and says how the words are laid out.

; A thread's first $inputs slots are in %inputs, and the others in %room.
define internal ptr @slot(ptr %inputs, ptr %room, i32 %slot) alwaysinline #0 {
  %is_input = icmp ult i32 %slot, $inputs
  %base = select i1 %is_input, ptr %inputs, ptr %room
  %later = sub i32 %slot, $inputs
  %place = select i1 %is_input, i32 %slot, i32 %later
  %address = getelementptr [$threads x i32], ptr %base, i32 %place
  ret ptr %address
}

define void @individual(ptr %all_inputs, ptr %all_results, i32 %block, i32 %thread) alwaysinline #0 {
entry:
  %inputs = getelementptr [$inputs x [$threads x i32]], ptr %all_inputs, i32 %block, i32 0, i32 %thread
  %outputs = getelementptr [$results x [$threads x i32]], ptr %all_results, i32 %block, i32 0, i32 %thread
  %room = getelementptr [$threads x i32], ptr %outputs, i32 $outputs
  %guard_address = call ptr @slot(ptr %inputs, ptr %room, i32 $guard)
  %guard = load float, ptr %guard_address
  %is_sound = call i1 @optimistic(ptr %inputs, ptr %room, float %guard)
  br i1 %is_sound, label %test, label %again
again:
  call i1 @careful(ptr %inputs, ptr %room, float 0.0)
  br label %test
test:
  %slots = phi ptr [@optimistic_outputs, %entry], [@careful_outputs, %again], [%slots, %copy]
  %i = phi i32 [0, %entry], [0, %again], [%next, %copy]
  %in_range = icmp ult i32 %i, $outputs
  br i1 %in_range, label %copy, label %done
copy:
  %listed = getelementptr i32, ptr %slots, i32 %i
  %slot = load i32, ptr %listed
  %source = call ptr @slot(ptr %inputs, ptr %room, i32 %slot)
  %target = getelementptr [$threads x i32], ptr %outputs, i32 %i
  %word = load i32, ptr %source
  store i32 %word, ptr %target
  %next = add i32 %i, 1
  br label %test
done:
  ret void
}

; The graph has folded its constants with denormals as zero, as they are on a CPU.
attributes #0 = { nounwind "denormal-fp-math-f32"="preserve-sign,preserve-sign" }
