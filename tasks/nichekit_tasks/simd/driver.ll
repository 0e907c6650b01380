; Feeds one phase with individuals until none is left. Several threads may share a table and its
; counter, each with a buffer of its own. Slot 0 of the buffer holds each lane's individual, or -1.

; Copies the %count slots that are listed in %slots. A stride is the number of words from one slot to
; the next: 1 in a row of the table, and the number of lanes in a buffer.
define internal void @copy(ptr %to, i64 %to_stride, ptr %from, i64 %from_stride, ptr %slots, i64 %count) #0 {
entry:
  br label %test
test:
  %i = phi i64 [0, %entry], [%next, %move]
  %in_range = icmp ult i64 %i, %count
  br i1 %in_range, label %move, label %done
move:
  %listed = getelementptr i64, ptr %slots, i64 %i
  %slot = load i64, ptr %listed
  %from_index = mul i64 %slot, %from_stride
  %to_index = mul i64 %slot, %to_stride
  %source = getelementptr i32, ptr %from, i64 %from_index
  %target = getelementptr i32, ptr %to, i64 %to_index
  %word = load i32, ptr %source
  store i32 %word, ptr %target
  %next = add i64 %i, 1
  br label %test
done:
  ret void
}

; %table has %count rows of %width slots, and %counter is the next row that no thread has taken.
; For each lane: if its slot %running is clear, the slots %writes go back to its individual's row, and
; the slots %reads of a new individual come in. Then %phase runs, unless all lanes are empty or the
; slot STOP is set.
define void @drive(ptr %phase, ptr %buffer, ptr %table, i64 %width, i64 %count, ptr %counter,
                   ptr %reads, i64 %read_count, ptr %writes, i64 %write_count, i64 %running) #0 {
entry:
  call void @flush_denormals()
  %running_index = mul i64 %running, $lanes
  br label %visit
visit:
  %lane = phi i64 [0, %entry], [%lane, %fill], [%next_lane, %visited], [0, %work]
  %busy = phi i1 [false, %entry], [%busy, %fill], [%any_busy, %visited], [false, %work]
  %lane_buffer = getelementptr i32, ptr %buffer, i64 %lane
  %owner = load i32, ptr %lane_buffer
  %taken = icmp sge i32 %owner, 0
  br i1 %taken, label %inspect, label %draw
inspect:
  %flag_address = getelementptr i32, ptr %lane_buffer, i64 %running_index
  %flag = load i32, ptr %flag_address
  %ended = icmp eq i32 %flag, 0
  br i1 %ended, label %empty, label %visited
empty:
  %old = zext i32 %owner to i64
  %old_index = mul i64 %old, %width
  %old_row = getelementptr i32, ptr %table, i64 %old_index
  call void @copy(ptr %old_row, i64 1, ptr %lane_buffer, i64 $lanes, ptr %writes, i64 %write_count)
  store i32 -1, ptr %lane_buffer
  br label %draw
draw:
  %new = atomicrmw add ptr %counter, i64 1 monotonic
  %exists = icmp ult i64 %new, %count
  br i1 %exists, label %fill, label %visited
fill:
  %new_index = mul i64 %new, %width
  %new_row = getelementptr i32, ptr %table, i64 %new_index
  call void @copy(ptr %lane_buffer, i64 $lanes, ptr %new_row, i64 1, ptr %reads, i64 %read_count)
  %new_owner = trunc i64 %new to i32
  store i32 %new_owner, ptr %lane_buffer
  br label %visit
visited:
  %this_busy = phi i1 [true, %inspect], [false, %draw]
  %any_busy = or i1 %busy, %this_busy
  %next_lane = add i64 %lane, 1
  %in_range = icmp ult i64 %next_lane, $lanes
  br i1 %in_range, label %visit, label %decide
decide:
  %stop_index = mul i64 $stop, $lanes
  %stop_address = getelementptr i32, ptr %buffer, i64 %stop_index
  %stop = load volatile i32, ptr %stop_address
  %wanted = icmp eq i32 %stop, 0
  %go_on = and i1 %any_busy, %wanted
  br i1 %go_on, label %work, label %done
work:
  call void %phase(ptr %buffer)
  br label %visit
done:
  ret void
}
