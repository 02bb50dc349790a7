<?xml version="1.0" encoding="UTF-8"?>
<!--
  Fast DDS for any process that sends or takes factors: it lifts the limits on queues. Name it in
  FASTRTPS_DEFAULT_PROFILES_FILE (from Kilted on, FASTDDS_DEFAULT_PROFILES_FILE).
-->
<profiles xmlns="http://www.eprosima.com">
  <!-- 0 is unlimited, so a queue is as deep as the program asks. -->
  <data_writer profile_name="mac_ros_writer" is_default_profile="true">
    <topic>
      <resourceLimitsQos>
        <max_samples>0</max_samples>
        <max_instances>0</max_instances>
        <max_samples_per_instance>0</max_samples_per_instance>
      </resourceLimitsQos>
    </topic>
  </data_writer>

  <data_reader profile_name="mac_ros_reader" is_default_profile="true">
    <topic>
      <resourceLimitsQos>
        <max_samples>0</max_samples>
        <max_instances>0</max_instances>
        <max_samples_per_instance>0</max_samples_per_instance>
      </resourceLimitsQos>
    </topic>
  </data_reader>
</profiles>
