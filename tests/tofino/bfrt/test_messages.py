import gc
import weakref

from distcache.tofino.bfrt import messages


def test_the_classes_of_inner_messages_are_never_collected():
    """Collecting one while another thread uses it has crashed the process that runs the switches."""
    classes = [
        weakref.ref(type(messages.WriteRequest().updates.add().entity.table_entry.key.fields.add().exact)),
        weakref.ref(type(messages.Status().details.add())),
    ]
    gc.collect()
    assert all(found() for found in classes)
